from libc.stdint cimport uint32_t

from shm.primitives.cursor cimport Cursor
from workers.transport.connections.doh cimport HttpFraming, HttpRequest


cdef enum Part:  # that is read next
    REQUEST_LINE
    HEADER
    BODY
    CHUNK_SIZE
    CHUNK
    CHUNK_END
    TRAILER
    NOTHING  # the request is whole


cdef class Http1(HttpFraming):
    cdef HttpRequest request
    cdef Part part
    cdef size_t left  # of the body or the chunk
    cdef int hosts, encodings
    cdef bint is_old, is_chunked, expects_continue, asks_to_close, asks_to_keep, is_ending

    cdef int take_line(self, Cursor line) except -1
    cdef int take_request_line(self, Cursor line) except -1
    cdef int take_header(self, Cursor line) except -1
    cdef int begin_body(self) except -1
    cdef int take_chunk_size(self, Cursor line) except -1
    cdef int give_up(self, int status) except -1
    cdef int respond(self, int status, Cursor reply) except -1
