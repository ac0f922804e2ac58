from libc.stdint cimport uint64_t

from shm.block_index cimport Index
from shm.name_table cimport Table
from shm.native cimport uint128_t
from shm.records cimport Records
from shm.siphash cimport HashKey
from workers.answering.patterns cimport Gate, Patterns


cdef enum:  # shm.manifest.WhenAllDown
    RETURN_ALL = 0
    RETURN_EMPTY = 1
    FALL_THROUGH = 2


cdef struct RuleList:
    Index index
    bint allows
    int mode
    bint forces_mode
    Records ipv4
    Records ipv6


cdef struct AddressRange:
    uint128_t first
    uint128_t last


cdef struct Generation:
    HashKey key
    uint64_t suffix_depths  # those that any table probes
    Table names
    RuleList* lists
    int list_count
    const Gate* patterns
    AddressRange* trusted
    int trusted_count
    Records host_soa
    Records block_soa
    int when_all_down
    bint lacks_names


cdef class View:
    cdef Generation generation
    cdef readonly object manifest
    cdef dict mapped, compiled
    cdef Patterns patterns

    cdef object map(self, path, kind, View previous)
    cdef int add_lists(self, directory, View previous) except -1


cdef inline bint is_trusted(const Generation* generation, uint128_t client) noexcept nogil:
    cdef int low = 0, high = generation.trusted_count, middle
    while low < high:
        middle = (low + high) >> 1
        if client < generation.trusted[middle].first:
            high = middle
        elif client > generation.trusted[middle].last:
            low = middle + 1
        else:
            return True
    return False
