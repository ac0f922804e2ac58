from libc.stdint cimport uint16_t

from shm.blocklist.index cimport Rule
from shm.primitives.name cimport Name
from workers.answering.exchange cimport Context, Exchange


cdef enum Ruling:
    UNLISTED
    ALLOWED
    BLOCKED
    UNDECIDED  # a regex rule may match, but this engine may not wait for RE2 to find out


# The best rule found so far for a name.
cdef struct Match:
    int rank  # -1 for no match, 0 block, 1 allow, 2 important block, 3 important allow
    int closeness  # breaks ties in rank: a suffix rule's depth, or above every depth for an exact rule
    int depth
    int list_number
    int regex_number
    Rule rule


cdef Ruling check_lists(
    const Context* context, const Exchange* exchange, const Name* name, uint16_t qtype, Match* match
) noexcept nogil
cdef void note_match(Exchange* exchange, const Match* match) noexcept nogil
cdef void answer_blocked(Context* context, Exchange* exchange, const Match* match) noexcept nogil
