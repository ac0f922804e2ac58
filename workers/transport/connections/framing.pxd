from libc.stdint cimport uint32_t, uint64_t

from shm.primitives.cursor cimport Cursor
from shm.primitives.native cimport uint128_t
from workers.transport.connections.buffer cimport Buffer


cdef enum:
    # Small queries can have large replies. Stopping here bounds what a client that never reads can make us hold.
    ENOUGH_OUTPUT = 16384
    MOST_WAITING = 128  # queries of one connection that wait for upstreams, and streams of HTTP/2


cdef struct Request:
    Cursor packet  # valid until the framing or its input is used again
    uint128_t client
    uint64_t id  # the digest of the client's id, or 0
    uint32_t stream  # names the request to `put_reply`


cdef class Framing:
    cdef Buffer* output
    cdef size_t held  # the bytes that it keeps for requests and replies, outside `output`
    cdef bint has_progress  # it has taken or answered a whole request since its owner cleared this
    cdef bint is_paused  # it takes no query until the last one has its reply
    cdef bint is_finished  # it takes no more queries
    cdef bint is_broken  # the client has broken its rules, so it takes no more replies either

    cdef bint take_query(self, Cursor* input, Request* request) except -1
    cdef int put_reply(self, uint32_t stream, Cursor reply) except -1
    cdef bint expects_more(self) noexcept
    cdef int announce_end(self) except -1
    cdef int say_goodbye(self) except -1
