"""Writes a routing trie, which shm/routes/trie.pyx describes."""

from shm.routes.trie import FORMAT, LEAF_RANGES, Head
from shm.segment import scratch_memory, write_segment

from libc.stdint cimport uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from shm.primitives.native cimport address_of, leading_zeros, swap_bytes, uint128_t
from shm.routes.rules cimport PackedRule
from shm.routes.trie cimport UNMATCHED


cdef enum:
    RANGES_A_SLOT = 16  # on average; fewer would make lookups no faster, and the trie larger
    MAX_SLOTS = 1 << 22
    NODE_HEAD = 5
    MAX_NESTING = 130


cdef struct Open:  # a rule whose addresses have begun, and not yet ended
    uint128_t last
    uint16_t pop


def write_route_trie(path, rules, list pops):
    """Write the trie's segment. `rules` are PackedRules, which must be sorted. No two may have the same prefix."""
    packed = memoryview(rules)
    write_segment(path, FORMAT, Head(pops), (each for size in (4, 16) for each in Family(packed, size).arrays()), 8)


cdef class Family:
    """The disjoint ranges that one family's nested prefixes make."""

    cdef list memory
    cdef uint64_t* high
    cdef uint64_t* low
    cdef uint16_t* pops
    cdef size_t count, leaf_ranges
    cdef bytearray trie

    def __init__(self, memoryview packed, int size):
        cdef const PackedRule* rules = <const PackedRule*>address_of(packed)
        cdef size_t count = len(packed) // sizeof(PackedRule), number
        cdef Open around[MAX_NESTING]
        cdef uint64_t halves[2]
        cdef uint128_t first, none = 0
        cdef int depth = 0
        self.memory = [scratch_memory((2 * count + 1) * width) for width in (8, 8, 2)]
        self.high, self.low = <uint64_t*>address_of(self.memory[0]), <uint64_t*>address_of(self.memory[1])
        self.pops, self.leaf_ranges, self.trie = <uint16_t*>address_of(self.memory[2]), LEAF_RANGES, bytearray()
        around[0] = Open(~none, UNMATCHED)
        self.begin(0, UNMATCHED)
        for number in range(count):
            if rules[number].size != size:
                continue
            memcpy(halves, rules[number].first, 16)
            first = <uint128_t>swap_bytes(halves[0]) << 64 | swap_bytes(halves[1])
            while around[depth].last < first:
                depth -= 1
                self.begin(around[depth + 1].last + 1, around[depth].pop)
            depth += 1
            if depth == MAX_NESTING:
                raise ValueError("the rules are not sorted")
            around[depth].last = first | (~none >> rules[number].length if rules[number].length < 128 else none)
            around[depth].pop = rules[number].pop[0] << 8 | rules[number].pop[1]
            self.begin(first, around[depth].pop)
        while around[depth].last != ~none:
            depth -= 1
            self.begin(around[depth + 1].last + 1, around[depth].pop)

    def arrays(self):
        cdef uint64_t any_low = 0
        cdef size_t number
        for number in range(self.count):
            any_low |= self.low[number]
        if self.count > self.leaf_ranges:
            self.add_node(1, self.count)
        high, low, pops = self.memory
        return high[:8 * self.count], low[:8 * self.count] if any_low else b"", pops[:2 * self.count], self.trie

    cdef void begin(self, uint128_t start, uint16_t pop) noexcept:
        if self.count and self.start_of(self.count - 1) == start:
            self.count -= 1
        if not self.count or self.pops[self.count - 1] != pop:
            self.high[self.count], self.low[self.count], self.pops[self.count] = start >> 64, <uint64_t>start, pop
            self.count += 1

    cdef inline uint128_t start_of(self, size_t at) noexcept:
        return <uint128_t>self.high[at] << 64 | self.low[at]

    cdef Py_ssize_t add_node(self, size_t low, size_t high) except -1:
        """Append a node for the ranges from index `low` up to `high`, and return its offset in words.

        The node's first slot also covers all lower addresses, and its last slot all higher ones.
        """
        cdef uint128_t base = self.start_of(low), span = self.start_of(high - 1) - base
        cdef size_t wanted = min(max(<size_t>(high - low) // RANGES_A_SLOT, <size_t>4), <size_t>MAX_SLOTS)
        cdef int shift = bit_length(span // wanted)
        cdef size_t offset = len(self.trie) // 4, count = <size_t>(span >> shift) + 1, slot, first, end
        cdef uint32_t word
        self.trie += bytes(4 * (NODE_HEAD + count))
        memcpy(<uint32_t*><char*>self.trie + offset, &base, 16)
        (<uint32_t*><char*>self.trie)[offset + 4] = count << 8 | shift
        for slot in range(count):
            first = end = low
            while end < high and (self.start_of(end) - base) >> shift <= slot:
                end += 1
            if slot and low < end and self.start_of(low) == base + (<uint128_t>slot << shift):
                first += 1
            word = 1U << 31 | <uint32_t>self.add_node(low, end) if end - first > self.leaf_ranges else first - 1
            (<uint32_t*><char*>self.trie)[offset + NODE_HEAD + slot] = word
            low = end
        return offset


cdef inline int bit_length(uint128_t number) noexcept:
    if number >> 64:
        return 128 - leading_zeros(number >> 64)
    return 64 - leading_zeros(<uint64_t>number) if number else 0
