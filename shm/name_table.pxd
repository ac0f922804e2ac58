from libc.stdint cimport uint8_t, uint16_t, uint64_t

from shm.cursor cimport Cursor
from shm.name cimport Name
from shm.records cimport Records


cpdef enum Role:
    OWN = 1  # records of the node's name
    WILDCARD = 2  # records of every name below it
    ZONE = 4  # the name is a zone's apex, and this is the SOA for negative answers
    OPEN_ZONE = 8  # the same, for a zone whose unknown names fall through


cdef enum:
    ANY_TYPE = 255


cdef struct Table:
    const uint64_t* slots
    uint64_t slot_mask
    const uint8_t* nodes
    size_t nodes_size
    uint64_t ancestor_depths  # where there are nodes that speak for the names below them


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
