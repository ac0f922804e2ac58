from libc.stdint cimport uint8_t, uint16_t, uint64_t

from shm.cursor cimport Cursor
from shm.name cimport Name
from shm.records cimport Records


cpdef enum Role:
    OWN = 1  # a zone's records of the node's name
    STAR = 2  # a zone's wildcard below the name, which reaches as far as RFC 4592 says
    HOST = 4  # a host's or a route's records of the name
    HOSTS_BELOW = 8  # a host's or a route's wildcard, which reaches any depth
    ZONE = 16  # the name is a zone's apex, and this is its SOA
    OPEN_ZONE = 32  # the same, for a zone whose unknown names fall through
    CUT = 64  # the NS records of a delegation
    REDIRECT = 128  # a DNAME


cpdef enum Pseudo:
    # Types that no query can find.
    NOTHING = 0  # says only that the name exists in its role
    ROUTE = 41  # its record is a route's number; the type is OPT's, which is never asked for


cdef struct Table:
    const uint64_t* slots
    uint64_t slot_mask
    const uint8_t* nodes
    size_t nodes_size
    uint64_t ancestor_depths  # where there may be nodes that matter to the names below them


cdef struct Node:
    uint8_t roles  # of all its RRsets together
    uint16_t rrset_count
    Cursor rrsets


cdef void prefetch_slot(const Table* table, const Name* name) noexcept nogil
cdef bint find_node(const Table* table, const Name* name, int depth, Node* node) noexcept nogil
cdef Records find_rrset(const Node* node, uint8_t roles, uint16_t rtype) noexcept nogil


cdef class NameTable:
    cdef Table table
    cdef list arrays
