from workers.answering.exchange cimport Context, Exchange


cdef void prefetch_client_rate(const Context* context, Exchange* exchange) noexcept nogil
cdef bint is_client_over_limit(Context* context, const Exchange* exchange) noexcept nogil
cdef bint process_cookie(const Context* context, Exchange* exchange) noexcept nogil
cdef bint is_over_limit(Context* context, const Exchange* exchange) noexcept nogil
