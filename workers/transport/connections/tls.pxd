cimport cython

from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16, take_u8
from workers.transport.connections.buffer cimport Buffer


cdef enum:
    CHANGE_CIPHER_SPEC = 20  # types of records
    HANDSHAKE = 22
    LONGEST_RECORD = 16384 + 2048  # RFC 5246 section 6.2.3
    RECORDS_A_STEP = 128  # a small record can be costly, as when it updates the keys


cdef enum TlsState:
    SHAKING_HANDS
    ESTABLISHED
    CLOSED  # by the client, with close_notify
    FAILED


# What OpenSSL's callbacks need of a connection.
cdef struct Wires:
    Cursor input
    Buffer* output
    bint is_http


@cython.final
cdef class TlsContext:
    cdef void* context


@cython.final
cdef class Tls:
    cdef void* ssl
    cdef Wires wires
    cdef TlsState state
    cdef bint has_hello  # the beginning of the ClientHello that is due has come

    cdef int begin(self, TlsContext context, Buffer* output, bint is_http) except -1
    cdef void shake_hands(self, Buffer* records) noexcept
    cdef void open(self, Buffer* records, Buffer* plain) noexcept
    cdef void seal(self, Buffer* plain) noexcept
    cdef void close(self) noexcept
    cdef void note_failure(self, int result) noexcept
    cdef bint is_resumed(self) noexcept
    cdef Cursor server_name(self) noexcept


cdef inline Cursor whole_records(Cursor data) noexcept nogil:
    """Return the first few records that are whole. What is no record counts as whole, so that it is refused.

    OpenSSL is never given part of a record, since it would keep a buffer for the largest until the rest came.
    """
    cdef Cursor rest = data
    cdef size_t whole = 0, size
    cdef int kind, count = 0
    while rest.left and count < RECORDS_A_STEP:
        kind = take_u8(&rest)
        take(&rest, 2)
        size = take_u16(&rest)
        if not rest.failed and (not 20 <= kind <= 23 or size > LONGEST_RECORD):
            return data
        take(&rest, size)
        if not rest.failed:
            whole, count = whole + 5 + size, count + 1
    return cursor_over(data.at, whole)
