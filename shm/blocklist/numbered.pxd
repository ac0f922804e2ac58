from libc.stdint cimport uint8_t, uint32_t

from shm.primitives.cursor cimport Cursor
from shm.primitives.siphash cimport HashKey


cdef class NumberedStrings:
    cdef HashKey key
    cdef bytearray text, starts, slots
    cdef size_t count, used, indexed, slot_mask

    cdef uint32_t number(self, const uint8_t* data, size_t size) except 0
    cdef uint32_t append(self, const uint8_t* data, size_t size) except 0
    cdef Cursor string(self, uint32_t number) noexcept
    cdef int grow(self) except -1
    cdef tuple arrays(self)
