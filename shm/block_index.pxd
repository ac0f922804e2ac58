from libc.stdint cimport uint64_t

from shm.name cimport Name
from shm.siphash cimport HashKey


cpdef enum Policy:
    EXACT = 1
    SUFFIX = 2


cdef enum:
    # match_name gives a suffix rule's depth, or one of these, so that the larger result is the better match.
    NO_MATCH = 0
    EXACT_MATCH = 128


cdef struct Part:
    const uint64_t* slots
    uint64_t buckets


cdef struct Index:
    Part* parts
    uint64_t part_mask
    uint64_t exact_depths
    uint64_t suffix_depths


cdef struct Rule:
    uint64_t home
    uint64_t slot


cdef void prefetch_buckets(const Index* index, const Name* name) noexcept nogil
cdef int match_name(const Index* index, const Name* name) noexcept nogil


cdef class BlockIndex:
    cdef Index index
    cdef list arrays


cdef class BlockIndexWriter:
    cdef object path, head, spill
    cdef HashKey key
    cdef bytearray pending
    cdef size_t count, run_size
    cdef uint64_t exact_depths, suffix_depths
    cdef list runs

    cdef int add_name(self, Name* name, Policy policy) except -1
    cdef int spill_run(self) except -1
