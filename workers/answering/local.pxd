from shm.primitives.name cimport Name
from workers.answering.exchange cimport Context, Exchange, Outcome


cdef Outcome answer_locally(Context* context, Exchange* exchange) noexcept nogil
cdef bint is_local(const Context* context, const Name* name, int qtype) noexcept nogil
