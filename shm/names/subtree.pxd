from libc.stdint cimport uint16_t, uint64_t

from shm.names.table cimport NameTable, Node
from shm.primitives.cursor cimport Cursor


cdef class SubtreeWalk:
    cdef NameTable table, layer
    cdef uint64_t apex_hash
    cdef uint16_t roles
    cdef size_t blocks_passed, hidden_passed
    cdef Cursor nodes  # what is left of the current block
    # The current node:
    cdef Cursor owner
    cdef Node node

    cdef bint next_block(self) except -1
    cdef bint next_node(self) noexcept
