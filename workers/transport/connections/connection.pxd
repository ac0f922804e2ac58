cimport cython
from libc.stdint cimport uint64_t

from workers.transport.connections.session cimport Session


@cython.final
cdef class Connection(Session):
    cdef int descriptor  # -1 once it is closed
    cdef bytes key  # names its client for the purpose of fairness
    cdef uint64_t deadline, touched, admitted  # in nanoseconds
    cdef size_t counted  # its part of what all connections hold
    cdef bint is_readable, is_writable, has_hung_up, has_reached_end, is_lingering
    cdef bint is_queued, is_queued_for_handshake

    cdef bint read(self) except -1
    cdef bint write(self, give_way) except -1
    cdef void close(self) noexcept
