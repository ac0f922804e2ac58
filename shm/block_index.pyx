"""The blocklist index: the rules of one list, without their names.

A name's digest picks a part and, in it, a bucket: one cache line of eight slots, filled from the left. A slot is

    52 bits of fingerprint | 11 bits of policy, never 0 | 1 spill bit

A rule whose bucket is full goes on to the next, and sets the spill bit of one slot, chosen by its digest, in each
bucket that it passes. A lookup goes on only where its own spill bit is set, so most read one cache line, hit or miss.

A list too long for memory is spilled to a file in runs, sorted by part, and then built one part at a time.
"""

import os
import tempfile

import msgspec

from shm.segment import Format, Segment, SegmentError, write_segment

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport uint64_t
from libc.string cimport memset

from shm.name cimport Name, depth_bit, hash_name, key_from_bytes, name_from_bytes
from shm.native cimport address_of, prefetch
from shm.siphash cimport Digest

FORMAT = Format("block-index", 1)

Head = msgspec.defstruct("Head", [("exact_depths", int), ("suffix_depths", int), ("rules", int)])


cdef enum:
    SLOTS = 8
    BUCKET_BYTES = 64
    FINGERPRINT_SHIFT = 12
    POLICY_MASK = 0x7FF
    SPILL_BIT = 1
    SPILLED_PARTS = 256
    LOAD_PERCENT = 82  # 9.76 bytes a rule; a fuller table spills much more often


cdef inline const uint64_t* home_bucket(const Part* part, uint64_t home) noexcept nogil:
    return part.slots + ((home >> 32) * part.buckets >> 32) * SLOTS


cdef inline const uint64_t* next_bucket(const Part* part, const uint64_t* bucket) noexcept nogil:
    bucket += SLOTS
    return part.slots if bucket == part.slots + part.buckets * SLOTS else bucket


cdef inline int spill_slot(uint64_t home) noexcept nogil:
    return home >> 8 & (SLOTS - 1)


cdef inline uint64_t policies_of(const Index* index, Digest digest) noexcept nogil:
    """The union of the policies that the index holds for one name."""
    cdef const Part* part = &index.parts[digest.home & index.part_mask]
    cdef const uint64_t* bucket = home_bucket(part, digest.home)
    cdef uint64_t found = 0, _step
    cdef int slot
    for _step in range(part.buckets):
        for slot in range(SLOTS):
            found |= bucket[slot] if (bucket[slot] ^ digest.mark) >> FINGERPRINT_SHIFT == 0 else 0
        if not bucket[spill_slot(digest.home)] & SPILL_BIT:
            break
        bucket = next_bucket(part, bucket)
    return found >> 1 & POLICY_MASK


cdef void prefetch_buckets(const Index* index, const Name* name) noexcept nogil:
    cdef uint64_t depths = index.suffix_depths | index.exact_depths & depth_bit(name.depth)
    cdef uint64_t home
    cdef int depth
    for depth in range(name.depth, 0, -1):
        if depths & depth_bit(depth):
            home = name.digests[depth].home
            prefetch(home_bucket(&index.parts[home & index.part_mask], home))
        depths = index.suffix_depths


cdef int match_name(const Index* index, const Name* name) noexcept nogil:
    """`name` must have been hashed at the index's suffix depths."""
    cdef uint64_t policies
    cdef int depth
    if (index.exact_depths | index.suffix_depths) & depth_bit(name.depth):
        policies = policies_of(index, name.digests[name.depth])
        if policies:
            return <int>EXACT_MATCH if policies & EXACT else name.depth
    for depth in range(name.depth - 1, 0, -1):
        if index.suffix_depths & depth_bit(depth) and policies_of(index, name.digests[depth]) & SUFFIX:
            return depth
    return NO_MATCH


cdef class BlockIndex:
    """An index, mapped read-only."""

    def __init__(self, path):
        segment = Segment(path, FORMAT)
        head = segment.head(Head)
        self.arrays = segment.arrays
        if len(self.arrays) not in (1, SPILLED_PARTS) or any(not len(a) or len(a) % BUCKET_BYTES for a in self.arrays):
            raise SegmentError(f"{path}: damaged: its parts are not whole buckets")
        self.index.parts = <Part*>PyMem_Calloc(len(self.arrays), sizeof(Part))
        if not self.index.parts:
            raise MemoryError
        for number, array in enumerate(self.arrays):
            self.index.parts[number].slots = <const uint64_t*>address_of(array)
            self.index.parts[number].buckets = len(array) // BUCKET_BYTES
        self.index.part_mask = len(self.arrays) - 1
        self.index.exact_depths = head.exact_depths
        self.index.suffix_depths = head.suffix_depths

    def __dealloc__(self):
        PyMem_Free(self.index.parts)


cdef bint insert(const Part* part, Rule rule) noexcept nogil:
    """False if the rule was there already. The part must have a free slot."""
    cdef uint64_t* bucket = <uint64_t*>home_bucket(part, rule.home)
    cdef int slot
    while True:
        for slot in range(SLOTS):
            if bucket[slot] == 0:
                bucket[slot] = rule.slot
                return True
            if bucket[slot] >> 1 == rule.slot >> 1:
                return False
        bucket[spill_slot(rule.home)] |= SPILL_BIT
        bucket = <uint64_t*>next_bucket(part, bucket)


cdef tuple fill_part(size_t capacity, batches):
    """A part with room for `capacity` distinct rules, and how many it got."""
    cdef Part part
    cdef const Rule* rules
    cdef size_t distinct = 0, count, number
    part.buckets = capacity * 100 // (SLOTS * LOAD_PERCENT) + 1
    table = bytearray(part.buckets * BUCKET_BYTES)
    part.slots = <const uint64_t*><char*>table
    for batch in batches:
        view = memoryview(batch)
        rules = <const Rule*>address_of(view)
        count = len(view) // sizeof(Rule)
        with nogil:
            for number in range(count):
                distinct += insert(&part, rules[number])
    return table, distinct


cdef class BlockIndexWriter:
    """Collects rules, holding at most `run_size` of them (16 bytes each, twice while sorting) in memory."""

    def __init__(self, path, bytes hash_key, size_t run_size=1 << 22):
        key_from_bytes(hash_key, &self.key)
        self.path = path
        self.run_size = run_size
        self.pending = bytearray(1024 * sizeof(Rule))
        self.runs = []
        self.head = Head(0, 0, 0)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if self.spill is not None:
            self.spill.close()

    def add(self, bytes wire, Policy policy):
        cdef Name name
        name_from_bytes(wire, &name)
        self.add_name(&name, policy)

    cdef int add_name(self, Name* name, Policy policy) except -1:
        cdef Rule* rule
        cdef Digest digest
        if self.count == self.run_size:
            self.spill_run()
        elif self.count * sizeof(Rule) == <size_t>len(self.pending):
            self.pending *= 2
        hash_name(name, &self.key, 0)
        digest = name.digests[name.depth]
        rule = <Rule*><char*>self.pending + self.count
        rule.home = digest.home
        rule.slot = digest.mark >> FINGERPRINT_SHIFT << FINGERPRINT_SHIFT | <uint64_t>policy << 1
        self.count += 1
        if policy == EXACT:
            self.exact_depths |= depth_bit(name.depth)
        else:
            self.suffix_depths |= depth_bit(name.depth)
        return 0

    cdef int spill_run(self) except -1:
        """Append the pending rules to the spill file, sorted by part, and note where each part's rules begin."""
        cdef size_t[SPILLED_PARTS + 1] starts
        cdef const Rule* rules = <const Rule*><char*>self.pending
        cdef size_t number
        cdef int part
        run = bytearray(self.count * sizeof(Rule))
        cdef Rule* ordered = <Rule*><char*>run
        memset(starts, 0, sizeof(starts))
        for number in range(self.count):
            starts[rules[number].home % SPILLED_PARTS + 1] += 1
        for part in range(SPILLED_PARTS):
            starts[part + 1] += starts[part]
        if self.spill is None:
            self.spill = tempfile.TemporaryFile(dir=self.path.parent)
        self.runs.append([self.spill.tell() + starts[part] * sizeof(Rule) for part in range(SPILLED_PARTS + 1)])
        for number in range(self.count):
            part = rules[number].home % SPILLED_PARTS
            ordered[starts[part]] = rules[number]
            starts[part] += 1
        self.spill.write(run)
        self.spill.flush()
        self.count = 0
        return 0

    def finish(self):
        """Write the segment, and return the number of distinct rules."""
        parts = 1
        if self.runs:
            self.spill_run()
            self.pending.clear()
            parts = SPILLED_PARTS
        self.head.exact_depths = self.exact_depths
        self.head.suffix_depths = self.suffix_depths
        write_segment(self.path, FORMAT, self.head, map(self._build_part, range(parts)), parts)
        return self.head.rules

    def _build_part(self, part):
        count = self.count + sum([run[part + 1] - run[part] for run in self.runs]) // sizeof(Rule)
        table, distinct = fill_part(count, self._batches(part))
        if distinct < count * 0.99:  # duplicates would leave it larger than 10 bytes a rule
            del table
            table, distinct = fill_part(distinct, self._batches(part))
        self.head.rules += distinct
        return table

    def _batches(self, part):
        yield memoryview(self.pending)[:self.count * sizeof(Rule)]
        for run in self.runs:
            yield os.pread(self.spill.fileno(), run[part + 1] - run[part], run[part])
