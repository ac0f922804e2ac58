from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from shm.primitives.native cimport prefetch
from shm.primitives.pthread cimport pthread_mutex_t


cdef enum:
    # The flags of an Answer. Those in KEY_FLAGS are part of its cache key.
    WITH_DO = 1
    WITH_CD = 2
    STALE = 4  # an expired answer that is being served again (RFC 8767)
    FAILURE = 8  # no upstream gave an answer
    PROTECTED = 16  # against rebinding
    FILTERED = 32  # the upstream's answer had addresses that this one has not
    KEY_FLAGS = WITH_DO | WITH_CD | PROTECTED

    MAX_ANSWER = 65535 + 32
    WAYS = 8  # slots in a bucket, which is one cache line
    SHARD_HEAD = 128
    CLAIMS = 2048  # the size of the table in which workers claim the keys that they are fetching


# A cached answer is this header followed by a DNS message, which has its question in lower case and no OPT record.
cdef packed struct Answer:
    uint64_t hash  # the cache key
    uint64_t stored_at  # in milliseconds on the monotonic clock
    uint32_t lifetime  # in seconds
    uint32_t usable  # for how many seconds after `stored_at` it may be served, fresh or stale
    uint16_t size  # of the message
    uint8_t flags


cdef struct Slot:
    uint16_t tag  # 16 bits of the key
    uint8_t uses
    uint8_t state
    uint32_t at  # the answer's offset in the small or the main ring, as `state` says


cdef struct Ring:
    uint64_t head  # head and tail only increase, and are taken modulo the ring's size
    uint64_t tail


cdef struct Shard:
    uint64_t sequence
    pthread_mutex_t lock
    Ring rings[2]
    uint64_t answers
    uint64_t evictions


# Where the parts of the cache are in this process's mapping. Ring 0 is the small ring, and ring 1 the main ring.
cdef struct Shape:
    uint8_t* shards  # NULL without a cache
    uint64_t* claims
    size_t shard_mask
    size_t shard_size
    size_t buckets
    size_t ring_starts[2]
    size_t ring_sizes[2]


cdef Slot* find_answer(const Shape* shape, uint64_t hash, bint may_wait, Answer* answer) noexcept nogil
cdef void prefetch_answer(const Shape* shape, uint64_t hash) noexcept nogil
cdef void prefetch_insertion(const Shape* shape, uint64_t hash) noexcept nogil
cdef void prefetch_eviction(const Shape* shape, uint64_t hash) noexcept nogil
cdef bint note_use(Slot* slot, bint expiring) noexcept nogil
cdef bint is_being_written(const Shape* shape, uint64_t hash) noexcept nogil
cdef void store_answer(const Shape* shape, const Answer* answer) noexcept nogil
cdef bint claim_key(const Shape* shape, uint64_t hash, uint32_t now, uint32_t milliseconds) noexcept nogil
cdef void release_key(const Shape* shape, uint64_t hash) noexcept nogil


cdef inline size_t answer_size(const Answer* answer) noexcept nogil:
    return sizeof(Answer) + answer.size


cdef inline const Answer* answer_from(bytes answer) except NULL:
    cdef const Answer* head = <const Answer*><const char*>answer
    if <size_t>len(answer) < sizeof(Answer) or <size_t>len(answer) != answer_size(head):
        raise ValueError("not an answer")
    return head


cdef inline Shard* shard_of(const Shape* shape, uint64_t hash) noexcept nogil:
    return <Shard*>(shape.shards + (hash & shape.shard_mask) * shape.shard_size)


cdef inline Slot* slots_of(Shard* shard) noexcept nogil:
    return <Slot*>(<uint8_t*>shard + SHARD_HEAD)


cdef inline Slot* bucket_of(const Shape* shape, uint64_t hash) noexcept nogil:
    return slots_of(shard_of(shape, hash)) + ((hash >> 32) * shape.buckets >> 32) * WAYS


cdef inline void prefetch_bucket(const Shape* shape, uint64_t hash) noexcept nogil:
    if shape.shards:
        prefetch(bucket_of(shape, hash))


cdef class Cache:
    cdef Shape shape
    cdef memoryview memory
