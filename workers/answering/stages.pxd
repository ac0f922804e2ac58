from workers.answering.exchange cimport Exchange
from workers.answering.view cimport Generation


cdef void prepare(const Generation* generation, Exchange* exchange) noexcept nogil
cdef void decide(const Generation* generation, Exchange* exchange) noexcept nogil
