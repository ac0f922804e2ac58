from libc.stdint cimport uint16_t, uint32_t, uint64_t

from shm.primitives.native cimport uint128_t


cdef enum:
    UNMATCHED = 0xFFFF  # in place of a PoP's number, where no rule matches


cdef struct Ranges:
    const uint64_t* high
    const uint64_t* low  # NULL if no range begins inside a /64
    const uint16_t* pops
    size_t count
    const uint32_t* trie
    size_t trie_size


cdef struct Routing:
    Ranges families[2]
    uint16_t default
    # Unmatched ranges go to the default PoP, so a run of adjacent ranges that are unmatched or the default's counts as
    # one range for the scope. For each family, this holds the indexes of the first and last range of each such run.
    const uint32_t* runs[2]
    size_t run_counts[2]


cdef struct Located:
    uint16_t pop
    int scope


cdef void prefetch_leaf(const Routing* routing, bint ipv6, uint128_t address) noexcept nogil
cdef uint16_t find_pop(const Routing* routing, bint ipv6, uint128_t address) noexcept nogil
cdef Located locate(const Routing* routing, bint ipv6, uint128_t address) noexcept nogil


cdef class RouteTable:
    cdef Ranges families[2]
    cdef list arrays
    cdef readonly list pops


cdef class Router:
    cdef Routing routing
    cdef RouteTable table
    cdef list runs
