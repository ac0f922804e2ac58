from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from shm.primitives.name cimport Name


cdef enum:
    RANKS = 4
    GRAM = 4  # a gram is this many consecutive bytes of a name or a literal
    GRAM_BITS = 16
    GRAM_WORDS = 1024  # 64-bit words in a bitmap with one bit for each hash of a gram
    VERDICTS = 1 << 17


cdef struct Literal:
    uint32_t gram  # its first bytes
    int rank
    const uint8_t* text
    int size


cdef struct Verdict:
    int rank  # of the best regex rule that matches; -1 for none
    int list_number
    int regex_number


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
    void* matcher
    uint64_t grams[RANKS][GRAM_WORDS]  # for each rank, a bitmap of the grams of the literals of that rank or higher


cdef bint may_outrank(const Prefilter* prefilter, int list_set, const Name* name, int rank) noexcept nogil
cdef bint find_verdict(
    const Prefilter* prefilter, int list_set, const Name* name, uint16_t qtype, bint may_wait, Verdict* verdict
) noexcept nogil


cdef class RegexFilter:
    cdef Prefilter prefilter
    cdef readonly object matcher
    cdef list literals
