"""Keeps regex rules off the fast path.

Nearly every regex rule has a literal that a name must contain in order to match, so a scan for those literals rules out
most names at once. For the other names RE2 decides, on a Python thread, and its verdict is cached.

That thread writes verdicts while the UDP threads read them, without a lock. Each verdict is stored beside its XOR with
the question's digest, so a half-written pair matches no question.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcmp, memcpy

from shm.primitives.name cimport MAX_NAME, Name
from shm.primitives.native cimport ACQUIRE, RELEASE, atomic_load, atomic_store


cdef class RegexFilter:
    """Builds and owns the Prefilter for a Matcher's regex rules, with its cache of verdicts."""

    def __init__(self, matcher):
        cdef Literal* literal
        cdef uint32_t bit
        self.matcher = matcher
        self.prefilter.matcher = <void*>matcher
        ranked = matcher.literals()
        self.literals = sorted([(gram_of(text), text, rank) for text, rank in ranked.items() if len(text) >= GRAM])
        self.prefilter.top_ranks = <TopRanks*>calloc(len(matcher.list_sets), sizeof(TopRanks))
        self.prefilter.literals = <Literal*>calloc(len(self.literals) + 1, sizeof(Literal))
        self.prefilter.verdicts = <CachedVerdict*>calloc(VERDICTS if ranked else 1, sizeof(CachedVerdict))
        if not self.prefilter.literals or not self.prefilter.verdicts or not self.prefilter.top_ranks:
            raise MemoryError
        for number, (of_all, unfiltered) in enumerate(matcher.top_ranks(GRAM)):
            self.prefilter.top_ranks[<size_t>number] = TopRanks(of_all, unfiltered)
        for gram, text, rank in self.literals:
            literal = &self.prefilter.literals[self.prefilter.literal_count]
            literal[0] = Literal(gram, rank, <bytes>text, len(text))
            self.prefilter.literal_count += 1
            bit = gram_bit(literal.gram)
            for lower in range(literal.rank + 1):
                self.prefilter.grams[lower][bit >> 6] |= 1ULL << (bit & 63)

    def __dealloc__(self):
        free(self.prefilter.top_ranks)
        free(self.prefilter.literals)
        free(self.prefilter.verdicts)


cdef inline uint32_t gram_of(const uint8_t* text) noexcept nogil:
    cdef uint32_t gram
    memcpy(&gram, text, GRAM)
    return gram


cdef inline uint32_t gram_bit(uint32_t gram) noexcept nogil:
    return <uint32_t>(gram * 0x9E3779B1U) >> (32 - GRAM_BITS)


cdef inline void write_dotted(const Name* name, uint8_t* text) noexcept nogil:
    """Write the name as text, with a dot before each label and a NUL after the last."""
    cdef int label
    memcpy(text, name.wire, name.size)
    for label in range(name.depth):
        text[name.starts[label]] = c"."


cdef bint may_outrank(const Prefilter* prefilter, int list_set, const Name* name, int rank) noexcept nogil:
    """Return whether a regex rule of a higher rank than `rank` may match the name. Only False is certain."""
    cdef uint8_t text[MAX_NAME]
    cdef uint32_t bit
    cdef int at
    if prefilter.top_ranks[list_set].of_all <= rank:
        return False
    if prefilter.top_ranks[list_set].unfiltered > rank:
        return True
    write_dotted(name, text)
    for at in range(name.size - GRAM + 1):
        bit = gram_bit(gram_of(text + at))
        if prefilter.grams[rank + 1][bit >> 6] >> (bit & 63) & 1:
            if begins_with_literal(prefilter, text + at, name.size - at, rank):
                return True
    return False


cdef inline bint begins_with_literal(
    const Prefilter* prefilter, const uint8_t* text, int size, int rank
) noexcept nogil:
    """Return whether `text` begins with the literal of a rule whose rank is higher than `rank`."""
    cdef uint32_t gram = gram_of(text)
    cdef int low = 0, high = prefilter.literal_count, middle
    cdef const Literal* literal
    while low < high:
        middle = (low + high) >> 1
        if prefilter.literals[middle].gram < gram:
            low = middle + 1
        else:
            high = middle
    while low < prefilter.literal_count and prefilter.literals[low].gram == gram:
        literal = &prefilter.literals[low]
        if literal.rank > rank and literal.size <= size and memcmp(literal.text, text, literal.size) == 0:
            return True
        low += 1
    return False


cdef bint find_verdict(
    const Prefilter* prefilter, int list_set, const Name* name, uint16_t qtype, bint may_wait, Verdict* verdict
) noexcept nogil:
    """Get the question's verdict from the cache, or else from RE2. Returns False if it needs RE2 but may not wait."""
    cdef uint64_t variant = qtype + list_set * 0x9E3779B97F4A7C15ULL, question = name.digests[name.depth].mark + variant
    cdef CachedVerdict* pair = &prefilter.verdicts[(name.digests[name.depth].home + variant) % VERDICTS]
    cdef uint64_t packed = atomic_load(&pair.verdict, ACQUIRE)
    if atomic_load(&pair.checksum, ACQUIRE) ^ packed != question:
        if not may_wait:
            return False
        packed = ask_matcher(prefilter, list_set, name, qtype)
        atomic_store(&pair.verdict, packed, RELEASE)
        atomic_store(&pair.checksum, question ^ packed, RELEASE)
    verdict[0] = Verdict(<int>(packed >> 60) - 1, packed >> 44 & 0xFFFF, packed >> 20 & 0xFFFFFF)
    return True


cdef uint64_t ask_matcher(const Prefilter* prefilter, int list_set, const Name* name, uint16_t qtype) noexcept with gil:
    """Run the regex rules on the name, and return the verdict packed into one word.

    The word's low bits stay clear, so that a half-written pair cannot pass for the same name with another type.
    """
    cdef uint8_t text[MAX_NAME]
    write_dotted(name, text)
    rank, list_number, regex_number = (<object>prefilter.matcher).best(list_set, text[:name.size - 1][1:], qtype)
    return (rank + 1) << 60 | list_number << 44 | regex_number << 20
