cimport cython

from shm.primitives.cursor cimport Cursor
from workers.transport.connections.http_fields cimport FieldKind


@cython.final
cdef class Field:
    cdef FieldKind name_kind, kind  # the second is INVALID also for a bad value
    cdef readonly bytes name, value


@cython.final
cdef class FieldDecoder:
    cdef list table  # the dynamic table, oldest first
    cdef size_t size, most_size

    cdef Field take_field(self, Cursor* block, bint is_first)
    cdef Field entry(self, Cursor* block, size_t index)
    cdef int shrink(self, size_t size) except -1


cdef inline size_t size_of(Field field) noexcept:
    """As RFC 7541 section 4.1 counts it."""
    return len(field.name) + len(field.value) + 32
