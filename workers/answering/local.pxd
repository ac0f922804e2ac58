from workers.answering.exchange cimport Exchange
from workers.answering.view cimport Generation


cdef bint answer_locally(const Generation* generation, Exchange* exchange, bint trusted) noexcept nogil
