from libc.stdint cimport uint64_t

from shm.counters cimport Counters, Lane
from shm.down_set cimport DownSet
from shm.pthread cimport pthread_mutex_t
from workers.answering.exchange cimport Context, Exchange
from workers.answering.view cimport View


cdef class Engine:
    cdef pthread_mutex_t lock
    cdef Counters* counters
    cdef Context context
    cdef View view
    cdef Lane lane
    cdef DownSet down

    cdef void answer_batch(self, Exchange* exchanges, int count) noexcept nogil
    cdef void count(self, uint64_t* counter, int amount) noexcept nogil
    cdef void finish(self, Exchange* exchange) noexcept nogil
