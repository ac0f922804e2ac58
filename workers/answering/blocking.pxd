from shm.primitives.name cimport Name
from workers.answering.exchange cimport Context, Exchange, Outcome
from workers.answering.matching cimport Match


cdef Outcome apply_lists(Context* context, Exchange* exchange) noexcept nogil
cdef void note_match(Exchange* exchange, const Match* match, const Name* name) noexcept nogil
cdef Outcome apply_rule(Context* context, Exchange* exchange, const Match* match, bint may_alias) noexcept nogil
