from workers.answering.exchange cimport Context, Exchange
from workers.answering.view cimport Generation


cdef void prepare(const Generation* generation, Exchange* exchange) noexcept nogil
cdef void decide(Context* context, Exchange* exchange) noexcept nogil
