from libc.stdint cimport uint16_t, uint64_t

from shm.primitives.native cimport uint128_t
from shm.routes.trie cimport Router, Routing, find_pop, prefetch_leaf


cdef enum:
    NO_LISTS = 0  # the number of the empty ListSet


# The lists that apply to some clients. Groups with the same lists share one.
cdef struct ListSet:
    const uint16_t* lists  # their numbers in the generation, in order
    int count
    int number


cdef struct Group:
    ListSet lists
    uint64_t servers  # the ids of its general upstreams, and of those of them that may be asked for private names
    uint64_t private_servers
    uint64_t query_interval  # in nanoseconds; 0 for no limit
    double paused_until  # in Unix seconds
    uint16_t slot  # of its counters; 0 for none
    uint16_t number


cdef struct Groups:
    Group* groups  # the first has the clients that are in no group
    size_t count
    const Routing* trie  # NULL if no group has addresses
    double paused_until  # the latest of all
    const uint64_t* ids  # pairs of an id's digest and its group's number, sorted
    size_t id_count


cdef inline void prefetch_group(const Groups* groups, uint128_t client) noexcept nogil:
    cdef bint ipv6 = client >> 32 != 0xFFFF
    prefetch_leaf(groups.trie, ipv6, client if ipv6 else client << 96)


cdef inline const Group* find_group(const Groups* groups, uint128_t client) noexcept nogil:
    if groups.trie == NULL:
        return groups.groups
    cdef bint ipv6 = client >> 32 != 0xFFFF
    cdef size_t number = find_pop(groups.trie, ipv6, client if ipv6 else client << 96)
    return &groups.groups[number if number < groups.count else 0]


cdef inline const Group* find_id(const Groups* groups, uint64_t digest) noexcept nogil:
    """Return the group that has the id with this digest, or NULL."""
    cdef size_t low = 0, high = groups.id_count if digest else 0, middle
    while low < high:
        middle = (low + high) >> 1
        if groups.ids[2 * middle] == digest:
            return &groups.groups[groups.ids[2 * middle + 1]]
        if groups.ids[2 * middle] < digest:
            low = middle + 1
        else:
            high = middle
    return NULL


cdef class GroupTable:
    cdef Groups table
    cdef Router router
    cdef dict arrays
    cdef memoryview ids
    cdef readonly list names

    cdef ListSet list_set(self, tuple numbers) except *
