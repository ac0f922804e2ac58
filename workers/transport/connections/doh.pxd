from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t

from shm.primitives.cursor cimport Cursor
from shm.primitives.native cimport uint128_t
from shm.primitives.writer cimport Writer, put
from workers.transport.connections.buffer cimport Buffer
from workers.transport.connections.framing cimport Framing, Request
from workers.transport.connections.http_fields cimport FieldKind
from workers.transport.connections.settings cimport Settings


cdef enum:
    MOST_HEADER_BYTES = 16384


cdef enum Method:
    NO_METHOD
    GET
    POST
    OTHER_METHOD


cdef class HttpRequest:
    cdef Method method
    cdef int status  # other than 0 once it is known to fail
    cdef bint is_found, has_media_type, is_acceptable, has_accept, is_forwarded, has_bad_client, has_bad_length
    cdef int64_t length  # its Content-Length, or -1
    cdef size_t header_bytes, body_bytes
    cdef uint128_t client
    cdef uint64_t id
    cdef Buffer message


cdef class HttpFraming(Framing):
    cdef Settings settings
    cdef bytes path  # without a slash at its end
    cdef uint128_t peer
    cdef uint64_t* errors  # the counter of responses that are no success
    cdef bytes last_id
    cdef uint64_t last_digest

    cdef int take_field(self, HttpRequest request, FieldKind kind, Cursor value) except -1
    cdef int take_target(self, HttpRequest request, Cursor target) except -1
    cdef void take_forwarded(self, HttpRequest request, Cursor addresses) noexcept
    cdef void end_headers(self, HttpRequest request) noexcept
    cdef void take_body(self, HttpRequest request, Cursor data) noexcept
    cdef bint end_request(self, HttpRequest request, Request* query) except -1


cdef bint is_id(Cursor text) noexcept nogil
cdef uint32_t freshness(Cursor reply) noexcept nogil
cdef Cursor current_date() noexcept nogil


cdef inline void put_decimal(Writer* writer, uint32_t number) noexcept nogil:
    cdef uint8_t digits[10]
    cdef int at = 10
    while number or at == 10:
        at -= 1
        digits[at] = 48 + number % 10
        number //= 10
    put(writer, digits + at, 10 - at)
