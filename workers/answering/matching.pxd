from libc.stdint cimport uint16_t

from shm.blocklist.index cimport Rule
from shm.primitives.name cimport Name
from shm.primitives.native cimport uint128_t
from workers.answering.exchange cimport Context, Exchange


cdef enum Ruling:
    UNLISTED
    ALLOWED
    BLOCKED
    REWRITTEN
    UNDECIDED  # a regex rule may match, but this engine may not wait for RE2 to find out


# The best rule found so far for a name or an address.
cdef struct Match:
    int rank  # -1 for no match, 0 block, 1 allow, 2 important block, 3 important allow
    int closeness  # breaks ties in rank: a suffix rule's depth, above every depth for an exact rule, or a prefix length
    int depth
    int qtype  # for a rewrite: what is asked
    int list_number
    int regex_number
    int regex_purpose
    bint precedes_rewrites  # a list of that kind has a rule too
    Rule rule


cdef Ruling check_name(
    const Context* context, const Exchange* exchange, const Name* name, uint16_t qtype, bint may_alias, Match* match
) noexcept nogil
cdef Ruling check_address(
    const Context* context, const Exchange* exchange, uint128_t address, uint16_t rtype, Match* match
) noexcept nogil
