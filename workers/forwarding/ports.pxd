from libc.stdint cimport uint8_t, uint16_t, uint64_t
from posix.uio cimport iovec

from shm.primitives.cursor cimport Cursor
from workers cimport sockets
from workers.forwarding.upstream cimport UpstreamState


cdef enum:
    PORT_QUESTIONS = 64  # the most that one port ever carries; their replies fit the socket's buffer together
    REPLY_BATCH = 32
    MAX_REPLY = 4096  # well above the EDNS size that we advertise
    RANDOM_IDS = 128  # the kernel gives up to 256 random bytes without being interrupted


# One query to one upstream.
cdef struct Attempt:
    Attempt* next  # of the same fetch
    void* fetch
    Cursor miss  # the fetch's
    UpstreamState* upstream
    Port* port  # NULL on a stream
    uint64_t ticket  # by which trio's thread knows it; 0 on a port
    uint64_t sent
    int place  # on its port
    bint edns
    bint is_first  # no other upstream had been asked the question


# A UDP socket. While it is connected to an upstream, it has a port of its own.
cdef struct Port:
    Port* next  # in the list of the idle ones, or of those that `flush` has work for
    int descriptor
    bint is_ipv6
    bint can_segment
    bint is_listed
    int error  # an errno, which fails all its attempts
    UpstreamState* upstream  # NULL while it is idle
    uint64_t opened_at
    int carried  # the number of places that have been taken
    int sent  # how many of those have been sent
    int unsettled
    uint16_t ids[PORT_QUESTIONS]
    Attempt* attempts[PORT_QUESTIONS]  # NULL once settled


cdef class Ports:
    cdef int poller
    cdef Port** by_descriptor
    cdef int descriptors  # the size of that array
    cdef Port* idle[2]  # by `is_ipv6`
    cdef int idle_count
    cdef Port* listed
    cdef uint16_t random_ids[RANDOM_IDS]
    cdef int ids_left
    cdef sockets.mmsghdr headers[REPLY_BATCH]
    cdef iovec vectors[REPLY_BATCH]
    cdef uint8_t* buffers

    cdef int random_id(self) noexcept nogil
    cdef int add(self, Attempt* attempt, uint64_t now) noexcept nogil
    cdef void settle(self, Attempt* attempt) noexcept nogil
    cdef Attempt* flush(self) noexcept nogil
    cdef Port* port_of(self, int descriptor) noexcept nogil
    cdef int receive(self, Port* port) noexcept nogil
    cdef Attempt* match(self, Port* port, int number, Cursor* reply) noexcept nogil

    cdef Port* open(self, UpstreamState* upstream, uint64_t now) noexcept nogil
    cdef Port* new_socket(self, bint is_ipv6) noexcept nogil
    cdef void enlist(self, Port* port) noexcept nogil
    cdef void release(self, Port* port) noexcept nogil
