from libc.stdint cimport uint32_t

from shm.counters cimport Counters, Lane
from workers.answering.exchange cimport Exchange
from workers.answering.pthread cimport pthread_mutex_t
from workers.answering.view cimport Generation, View


cdef enum:
    TURNS = 1024


cdef class Engine:
    cdef pthread_mutex_t lock
    cdef const Generation* generation
    cdef Counters* counters
    cdef uint32_t turns[TURNS]
    cdef View view
    cdef Lane lane

    cdef void answer_batch(self, Exchange* exchanges, int count) noexcept nogil
    cdef void count_unsent(self) noexcept nogil
    cdef void finish(self, Exchange* exchange) noexcept nogil
