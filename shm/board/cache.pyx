"""The cache that all workers share.

Invariants:
- A shard has one writer at a time, which holds its robust mutex and keeps its sequence number odd during a change.
- A reader takes no lock. It copies an answer out, and accepts the copy only if the sequence number was even and has
  not changed. Until then it trusts no offset or size. It writes only a slot's `uses`, where a wrong value is harmless.
- If a writer dies while the sequence number is odd, the next process to get the mutex empties the shard.

Eviction is S3-FIFO. A new answer enters the small ring. When it reaches the end of that ring, it moves to the main ring
if it has been used or if the main ring has room to spare. Otherwise it is evicted and leaves a ghost in its slot, so
that it goes straight to the main ring if it is stored again soon. At the end of the main ring, an answer that has been
used goes round again. A scan of names that are asked once therefore displaces nothing from the main ring. Expired
answers are not swept; they stay until they are evicted or replaced.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from shm.primitives.native cimport (
    ACQUIRE, RELEASE, address_of, atomic_fence, atomic_load, atomic_replace, atomic_store, prefetch,
)
from shm.primitives.pthread cimport (
    EOWNERDEAD, init_robust_mutex, lock_within, pthread_mutex_consistent, pthread_mutex_unlock,
)


MIN_BYTES = 1 << 16
MAX_BYTES = 1 << 37
HEAD_BYTES = sizeof(Answer)


cdef enum:
    FREE = 0  # FREE, GHOST, SMALL and MAIN are the states of a slot
    GHOST = 1
    SMALL = 2
    MAIN = 3

    BYTES_A_SLOT = 64  # one slot for every 64 bytes of cache, about the size of the smallest real answers
    MAX_SHARDS = 64
    MIN_SHARD_BYTES = 1 << 18
    MOST_USES = 3
    REFRESHING = 0x80  # a flag in a slot's `uses`: a refresh of the answer has been requested
    MOVED_BYTES = 1 << 16  # how many bytes of answers one insertion may move, which bounds its time
    LOCK_NANOSECONDS = 20000000  # long enough to wait for a preempted writer, but gives up on a stopped one
    CLOCK_LAG = 1000  # by how many milliseconds a claimant's reading of the clock may be older than another's


cdef inline Slot* slot_of(const Shape* shape, uint64_t hash) noexcept nogil:
    """Return the slot with this key's tag, or NULL.

    A bucket has at most one slot for each tag, so two keys with the same bucket and tag displace each other.
    """
    cdef Slot* bucket = bucket_of(shape, hash)
    cdef int way
    for way in range(WAYS):
        if bucket[way].tag == <uint16_t>(hash >> 8) and bucket[way].state != FREE:
            return &bucket[way]
    return NULL


cdef inline void read_ring(const Shape* shape, Shard* shard, int ring, size_t at, void* to, size_t size) noexcept nogil:
    """Copy `size` bytes from offset `at`, wrapping round. `at` must be inside the ring, and `size` must fit in it."""
    cdef uint8_t* start = <uint8_t*>shard + shape.ring_starts[ring]
    cdef size_t before_end = min(size, shape.ring_sizes[ring] - at)
    memcpy(to, start + at, before_end)
    if before_end < size:
        memcpy(<uint8_t*>to + before_end, start, size - before_end)


cdef inline bint read_answer(const Shape* shape, Shard* shard, Slot slot, Answer* answer) noexcept nogil:
    """Copy out a slot's answer. Returns False if the slot has none, or if its offset or size is out of bounds."""
    cdef int ring = slot.state & 1
    if slot.state < SMALL or slot.at >= shape.ring_sizes[ring]:
        return False
    read_ring(shape, shard, ring, slot.at, answer, sizeof(Answer))
    if sizeof(Answer) + answer.size > shape.ring_sizes[ring]:
        return False
    read_ring(shape, shard, ring, slot.at, answer, sizeof(Answer) + answer.size)
    return True


cdef void prefetch_answer(const Shape* shape, uint64_t hash) noexcept nogil:
    """Prefetch the key's answer. A writer may be changing the slot, but prefetching a wrong address is harmless."""
    cdef const Slot* slot = slot_of(shape, hash) if shape.shards else NULL
    cdef const uint8_t* shard = <const uint8_t*>shard_of(shape, hash)
    if slot != NULL:
        prefetch(shard)
        prefetch(shard + shape.ring_starts[slot.state & 1] + slot.at)
        prefetch(shard + shape.ring_starts[slot.state & 1] + slot.at + 64)


cdef void prefetch_insertion(const Shape* shape, uint64_t hash) noexcept nogil:
    """Prefetch what storing a new answer for this key will touch: its bucket, and the ends of the shard's rings."""
    cdef const uint8_t* start
    cdef Shard* shard = shard_of(shape, hash)
    cdef int ring
    prefetch_bucket(shape, hash)
    for ring in range(2 if shape.shards else 0):
        start = <const uint8_t*>shard + shape.ring_starts[ring] + shard.rings[ring].head % shape.ring_sizes[ring]
        prefetch(start + 64)
        prefetch(start + 128)


cdef void prefetch_eviction(const Shape* shape, uint64_t hash) noexcept nogil:
    """Then prefetch the bucket of the answer that it will displace. It is harmless if a writer changes that."""
    cdef Shard* shard = shard_of(shape, hash)
    cdef uint64_t oldest
    if shape.shards:
        read_ring(shape, shard, 0, shard.rings[0].tail % shape.ring_sizes[0], &oldest, sizeof(oldest))
        prefetch_bucket(shape, oldest)


cdef Slot* find_answer(const Shape* shape, uint64_t hash, bint may_wait, Answer* answer) noexcept nogil:
    """Copy the key's answer, even an expired one, to `answer` and return its slot. Returns NULL if there is none.

    `answer` must have room for MAX_ANSWER bytes. If writers keep changing the shard, a caller that may wait takes the
    lock for its last attempt; any other caller gets NULL.
    """
    cdef Shard* shard = shard_of(shape, hash)
    cdef uint64_t sequence
    cdef Slot* slot
    cdef bint found, locked, steady
    cdef int attempt
    for attempt in range(4 if shape.shards else 0):
        locked = attempt == 3 and may_wait and lock(shape, shard)
        sequence = atomic_load(&shard.sequence, ACQUIRE)
        slot = slot_of(shape, hash)
        found = slot != NULL and read_answer(shape, shard, slot[0], answer) and answer.hash == hash
        atomic_fence(ACQUIRE)
        steady = not sequence & 1 and atomic_load(&shard.sequence, ACQUIRE) == sequence
        if locked:
            pthread_mutex_unlock(&shard.lock)
        if steady:
            return slot if found else NULL
    return NULL


cdef bint is_being_written(const Shape* shape, uint64_t hash) noexcept nogil:
    """Return whether a writer is changing the key's shard, so that `find_answer` may have missed an answer."""
    return shape.shards and atomic_load(&shard_of(shape, hash).sequence, ACQUIRE) & 1


cdef bint note_use(Slot* slot, bint expiring) noexcept nogil:
    """Count a use of the slot's answer, and return whether the caller should refresh it.

    Only one caller is told to, and only if the answer is about to expire and has been used before.
    """
    cdef uint8_t uses = slot.uses
    if expiring and uses and not uses & REFRESHING:
        slot.uses = uses | REFRESHING
        return True
    if uses < MOST_USES:  # capped, so that hits on a popular answer do not write to its cache line
        slot.uses = uses + 1
    return False


cdef bint lock(const Shape* shape, Shard* shard) noexcept nogil:
    """Take the shard's mutex, and repair the shard if the last holder died. Returns False after LOCK_NANOSECONDS."""
    cdef int result = lock_within(&shard.lock, LOCK_NANOSECONDS)
    if result == EOWNERDEAD:
        if shard.sequence & 1:
            empty(shape, shard)
            end_writing(shard)
        result = pthread_mutex_consistent(&shard.lock)
    return result == 0


cdef inline void begin_writing(Shard* shard) noexcept nogil:
    atomic_store(&shard.sequence, shard.sequence + 1, RELEASE)
    atomic_fence(RELEASE)


cdef inline void end_writing(Shard* shard) noexcept nogil:
    atomic_store(&shard.sequence, shard.sequence + 1, RELEASE)


cdef void empty(const Shape* shape, Shard* shard) noexcept nogil:
    memset(slots_of(shard), 0, shape.buckets * WAYS * sizeof(Slot))
    memset(shard.rings, 0, sizeof(shard.rings))
    shard.answers = 0


cdef void insert(const Shape* shape, Shard* shard, const Answer* answer) noexcept nogil:
    """Store an answer: in the main ring if its key has a slot already or it is large, else in the small ring."""
    cdef size_t size = sizeof(Answer) + answer.size
    cdef Slot* slot = slot_of(shape, answer.hash)
    cdef int moves = MOVED_BYTES, ring = slot != NULL or size > shape.ring_sizes[0] // 2
    cdef uint8_t uses = slot.uses & MOST_USES if slot != NULL and slot.state >= SMALL else 0
    if slot == NULL:
        slot = least_valuable(bucket_of(shape, answer.hash), answer.hash >> 24)
        shard.evictions += slot.state >= SMALL
    shard.answers += slot.state < SMALL
    slot[0] = Slot(answer.hash >> 8, uses, GHOST, 0)  # any old answer stays in its ring as dead space
    make_room(shape, shard, ring, size, &moves)
    append(shape, shard, ring, slot, answer)


cdef inline Slot* least_valuable(Slot* bucket, size_t first) noexcept nogil:
    """Choose the slot to reuse: a free one, else a ghost, else the least used. `first` breaks ties."""
    cdef Slot* least = &bucket[first % WAYS]
    cdef Slot* slot
    cdef int way
    for way in range(1, WAYS):
        slot = &bucket[(first + way) % WAYS]
        if value_of(slot) < value_of(least):
            least = slot
    return least


cdef inline int value_of(const Slot* slot) noexcept nogil:
    return slot.state if slot.state < SMALL else slot.state + 2 * (slot.uses & MOST_USES)


cdef inline void append(const Shape* shape, Shard* shard, int ring, Slot* slot, const Answer* answer) noexcept nogil:
    cdef uint8_t* start = <uint8_t*>shard + shape.ring_starts[ring]
    cdef size_t size = sizeof(Answer) + answer.size, at = shard.rings[ring].head % shape.ring_sizes[ring]
    cdef size_t before_end = min(size, shape.ring_sizes[ring] - at)
    memcpy(start + at, answer, before_end)
    memcpy(start, <const uint8_t*>answer + before_end, size - before_end)
    shard.rings[ring].head += size
    slot.state, slot.at = SMALL + ring, at


cdef void make_room(const Shape* shape, Shard* shard, int ring, size_t size, int* moves) noexcept nogil:
    """Evict or move the ring's oldest answers until `size` bytes are free. `moves` is the budget of bytes to move."""
    cdef uint8_t copy[MAX_ANSWER]
    cdef Answer* oldest = <Answer*>copy
    cdef Ring* ends = &shard.rings[ring]
    cdef Slot* slot
    cdef size_t at, spare
    while ends.head - ends.tail + size > shape.ring_sizes[ring]:
        at = ends.tail % shape.ring_sizes[ring]
        read_ring(shape, shard, ring, at, oldest, sizeof(Answer))
        ends.tail += sizeof(Answer) + oldest.size
        slot = slot_of(shape, oldest.hash)
        if slot == NULL or slot.state != SMALL + ring or slot.at != at:
            continue
        spare = shape.ring_sizes[1] - (shard.rings[1].head - shard.rings[1].tail) if ring == 0 else 0
        if (slot.uses & MOST_USES or spare >= sizeof(Answer) + oldest.size) and moves[0] > 0:
            moves[0] -= sizeof(Answer) + oldest.size
            read_ring(shape, shard, ring, at, oldest, sizeof(Answer) + oldest.size)
            slot.uses -= slot.uses & MOST_USES != 0
            if ring == 0:
                make_room(shape, shard, 1, sizeof(Answer) + oldest.size, moves)
            append(shape, shard, 1, slot, oldest)
        else:
            slot.state = GHOST if ring == 0 else FREE
            shard.answers -= 1
            shard.evictions += 1


cdef void remove(const Shape* shape, Shard* shard, uint64_t hash) noexcept nogil:
    cdef Slot* slot = slot_of(shape, hash)
    if slot != NULL and slot.state >= SMALL:
        begin_writing(shard)
        slot.state = FREE
        shard.answers -= 1
        end_writing(shard)


cdef void store_answer(const Shape* shape, const Answer* answer) noexcept nogil:
    """Replace the key's answer, unless a stopped process holds its shard's lock.

    An answer that has a lifetime of 0 or is too large is not kept. It still removes the older answer, which the
    upstream no longer stands by and which must therefore not be served stale.
    """
    cdef Shard* shard = shard_of(shape, answer.hash)
    if not shape.shards or not lock(shape, shard):
        return
    if answer.lifetime and answer_size(answer) <= shape.ring_sizes[1] // 2:
        begin_writing(shard)
        insert(shape, shard, answer)
        end_writing(shard)
    else:
        remove(shape, shard, answer.hash)
    pthread_mutex_unlock(&shard.lock)


cdef bint claim_key(const Shape* shape, uint64_t hash, uint32_t now, uint32_t milliseconds) noexcept nogil:
    """Claim the right to fetch this key. Returns False if another worker is fetching it already.

    The claim expires `milliseconds` after `now`, which is in milliseconds too, unless it is released earlier.
    """
    if not shape.claims:
        return True
    cdef uint64_t* word = &shape.claims[hash % CLAIMS]
    cdef uint64_t held = atomic_load(word, ACQUIRE)
    while not (held and <uint32_t>(<uint32_t>held - now) <= milliseconds + CLOCK_LAG):
        if atomic_replace(word, held, hash >> 32 << 32 | <uint32_t>(now + milliseconds)):
            return True
        held = atomic_load(word, ACQUIRE)
    return held >> 32 != hash >> 32  # if the word holds a claim on another key, fetch without one


cdef void release_key(const Shape* shape, uint64_t hash) noexcept nogil:
    cdef uint64_t held = atomic_load(&shape.claims[hash % CLAIMS], ACQUIRE) if shape.claims else 0
    if held and held >> 32 == hash >> 32:
        atomic_replace(&shape.claims[hash % CLAIMS], held, 0)


cdef class Cache:
    """The cache, laid out in `memory`, which must be all zeros if `new` is set. Without memory it stores nothing."""

    def __init__(self, memoryview memory=None, bint new=False):
        cdef Shape* shape = &self.shape
        if memory is None:
            return
        if not MIN_BYTES <= len(memory) <= MAX_BYTES or memory.readonly:
            raise ValueError("a cache needs from MIN_BYTES to MAX_BYTES of writable memory")
        self.memory = memory
        room = len(memory) - CLAIMS * 8
        shards = min(1 << max(room // MIN_SHARD_BYTES, 1).bit_length() - 1, MAX_SHARDS)
        shape.claims, shape.shards = <uint64_t*>address_of(memory), address_of(memory) + CLAIMS * 8
        shape.shard_mask, shape.shard_size = shards - 1, room // shards // 64 * 64
        shape.buckets = shape.shard_size // (WAYS * BYTES_A_SLOT)
        shape.ring_starts[0] = SHARD_HEAD + shape.buckets * WAYS * sizeof(Slot)
        shape.ring_sizes[0] = (shape.shard_size - shape.ring_starts[0]) // 10
        shape.ring_starts[1] = shape.ring_starts[0] + shape.ring_sizes[0]
        shape.ring_sizes[1] = shape.shard_size - shape.ring_starts[1]
        for number in range(shards if new else 0):
            init_robust_mutex(&shard_of(shape, number).lock)

    @property
    def shards(self):
        return self.shape.shard_mask + 1 if self.shape.shards else 0

    def put(self, bytes answer not None):
        store_answer(&self.shape, answer_from(answer))

    def get(self, uint64_t hash):
        """Return the key's answer, even if it has expired, or None. The lookup does not count as a use."""
        cdef uint8_t copy[MAX_ANSWER]
        if find_answer(&self.shape, hash, True, <Answer*>copy):
            return copy[:sizeof(Answer) + (<Answer*>copy).size]

    def answers(self, size_t number):
        """Return all the answers in the shard with this number."""
        cdef uint8_t copy[MAX_ANSWER]
        cdef Shard* shard = shard_of(&self.shape, number)
        cdef size_t at
        found = []
        if not self.shape.shards or not lock(&self.shape, shard):
            raise TimeoutError("a shard of the cache is held by a worker that is stopped")
        try:
            for at in range(self.shape.buckets * WAYS):
                if read_answer(&self.shape, shard, slots_of(shard)[at], <Answer*>copy):
                    found.append(copy[:sizeof(Answer) + (<Answer*>copy).size])
        finally:
            pthread_mutex_unlock(&shard.lock)
        return found

    def discard(self, bytes answer not None):
        cdef uint64_t hash = answer_from(answer).hash
        cdef Shard* shard = shard_of(&self.shape, hash)
        if not self.shape.shards or not lock(&self.shape, shard):
            raise TimeoutError("a shard of the cache is held by a worker that is stopped")
        remove(&self.shape, shard, hash)
        pthread_mutex_unlock(&shard.lock)

    def usage(self):
        """Return the number of answers, the bytes in use in the rings, and the number of evictions."""
        cdef Shard* shard
        answers = taken = evictions = 0
        for number in range(self.shards):
            shard = shard_of(&self.shape, number)
            answers, evictions = answers + shard.answers, evictions + shard.evictions
            for ring in range(2):
                taken += min(shard.rings[ring].head - shard.rings[ring].tail, self.shape.ring_sizes[ring])
        return answers, taken, evictions
