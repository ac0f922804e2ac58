from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from shm.primitives.cursor cimport Cursor
from shm.primitives.name cimport Name
from shm.primitives.native cimport uint128_t
from shm.primitives.siphash cimport HashKey


cdef enum:
    RANKS = 4
    GRAM = 4  # a gram is this many consecutive bytes of a name or a literal
    GRAM_BITS = 16
    GRAM_WORDS = 1024  # 64-bit words in a bitmap with one bit for each hash of a gram
    VERDICTS = 1 << 17


cdef enum Purpose:  # of a filter's rules, in the order of `compile_by_purpose`
    FOR_NAMES
    FOR_REWRITES
    FOR_ADDRESSES
    PURPOSES


# All but the name that a verdict may depend on.
cdef struct Asker:
    int list_set
    int group
    uint16_t qtype
    uint128_t client
    const HashKey* key


cdef struct Literal:
    uint32_t gram  # its first bytes
    int rank
    const uint8_t* text
    int size


cdef struct Verdict:
    int rank  # of the best regex rule that matches; -1 for none
    int list_number
    int regex_number
    bint is_on_allow_list  # any of the rules that match is
    Cursor policy  # the rule's own answer; empty if it has none


cdef struct CachedVerdict:
    uint64_t checksum  # `verdict` XOR the question's digest
    uint64_t verdict


cdef struct TopRanks:  # of the regex rules of some lists; -1 for none
    int of_all
    int unfiltered  # of the rules whose literal is too short to scan for


cdef struct Prefilter:
    TopRanks* top_ranks  # for each ListSet
    Literal* literals  # sorted by gram
    int literal_count
    CachedVerdict* verdicts
    Cursor** policies  # by list and rule; NULL for a list whose rules have none
    void* matcher
    uint64_t grams[RANKS][GRAM_WORDS]  # for each rank, a bitmap of the grams of the literals of that rank or higher


cdef bint may_outrank(const Prefilter* prefilter, int list_set, const Name* name, int rank) noexcept nogil
cdef bint find_verdict(
    const Prefilter* prefilter, const Asker* asker, const Name* name, bint may_wait, Verdict* verdict
) noexcept nogil


cdef class RegexFilter:
    cdef Prefilter prefilter
    cdef readonly object matcher
    cdef list literals, memory
