from workers.answering.exchange cimport Context, Exchange


cdef void find_groups(const Context* context, Exchange* exchanges, int count) noexcept nogil
cdef void prepare(const Context* context, Exchange* exchange) noexcept nogil
cdef void prefetch_slots(const Context* context, const Exchange* exchanges, int count) noexcept nogil
cdef void look_ahead(const Context* context, const Exchange* exchange) noexcept nogil
cdef void decide(Context* context, Exchange* exchange) noexcept nogil
