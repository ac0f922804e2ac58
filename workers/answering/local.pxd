from workers.answering.exchange cimport Context, Exchange, Outcome


cdef Outcome answer_locally(Context* context, Exchange* exchange) noexcept nogil
