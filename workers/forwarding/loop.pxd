from libc.stdint cimport uint64_t

from shm.primitives.pthread cimport pthread_mutex_t
from workers.answering.engine cimport Engine
from workers.forwarding.fetches cimport Fetches
from workers.forwarding.queues cimport List, Queue


cdef class ForwarderLoop:
    cdef pthread_mutex_t lock
    cdef Fetches fetches
    cdef Engine engine
    cdef Queue misses, from_trio, to_trio, to_connections
    cdef readonly int poller, trio_bell, connections_bell
    cdef int bell, timer
    cdef uint64_t timer_due  # when the timer's descriptor fires; 0 if it is not set
    cdef bint has_news  # of an upstream's verdict
    cdef uint64_t verdicts, finished, stopping

    cdef void submit(self, List* misses) noexcept nogil
    cdef bint turn(self, int milliseconds) noexcept nogil
    cdef void take_misses(self) noexcept nogil
    cdef bint conclude(self) noexcept nogil
    cdef void acquire(self) noexcept
    cdef void release(self) noexcept
    cdef int post(self, List* items, size_t count) except -1
    cdef int fetch_for_connections(self, list misses) except -1
    cdef list take_for_connections(self)
