from libc.stdint cimport uint16_t, uint32_t

from shm.primitives.cursor cimport Cursor
from workers.answering.exchange cimport Context, Exchange, Outcome


# The parsed header of a cached answer's DNS message, with cursors over the message and over its records.
cdef struct Stored:
    Cursor message
    Cursor records
    uint16_t flags
    uint16_t answers
    uint16_t authorities
    uint32_t age  # in seconds


cdef enum Review:
    SOUND
    KEEP_CHAIN  # the query is to be answered again, without leaving the upstream's chain
    GIVE_NOTHING  # the answer is to be NODATA


cdef Outcome check_chain(Context* context, Exchange* exchange, const Stored* stored) noexcept nogil
cdef Review review_answer(const Context* context, const Exchange* exchange) noexcept nogil
