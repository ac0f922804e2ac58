from workers.answering.exchange cimport Context, Exchange


cdef enum Outcome:
    NOT_LOCAL
    ANSWERED
    ALIASED  # a CNAME was written, and its target is now the subject


cdef Outcome answer_locally(Context* context, Exchange* exchange) noexcept nogil
