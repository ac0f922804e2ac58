from workers.answering.exchange cimport Exchange
from workers.answering.view cimport Generation


cdef bint answer_blocked(const Generation* generation, Exchange* exchange) noexcept nogil
