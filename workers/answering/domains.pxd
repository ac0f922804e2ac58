from workers.answering.exchange cimport Context, Exchange


cdef bint apply_domain_rule(Context* context, Exchange* exchange) noexcept nogil
