"""The routing trie, which maps an address to its PoP and its ECS scope. shm/routes/trie_writer.pyx makes it.

Each family's rules are flattened to ranges that cover all its addresses, and adjacent ranges have different PoPs. An
address is a 128-bit number, with IPv4 in the top 32 bits. A family has four arrays: the high halves of the ranges'
first addresses; their low halves, or nothing if all are zero; the ranges' PoPs; and the trie, in 32-bit words:

    node:  base address (4 words, low first) | slot count << 8 | shift | slots

A node's slots evenly divide the addresses from its base to the start of its last range, so no slots are wasted on the
empty space that makes up most of IPv6. A slot with its top bit set holds a child's offset. Any other slot is a leaf: it
holds the index of the range at the slot's first address, and at most LEAF_RANGES more ranges begin within it.
"""

from array import array

import msgspec

from shm.segment import Format, Segment, SegmentError

from libc.stdint cimport uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from shm.primitives.address cimport address_from_bytes
from shm.primitives.native cimport address_of, leading_zeros, prefetch, uint128_t

FORMAT = Format("route-trie", 1)
LEAF_RANGES = 63

Head = msgspec.defstruct("Head", [("pops", list[str])])


cdef enum:
    NODE_HEAD = 5
    FIRST_STEP = 32  # the first step of the binary search in a leaf


cdef inline uint128_t start_of(const Ranges* ranges, size_t at) noexcept nogil:
    return <uint128_t>ranges.high[at] << 64 | (ranges.low[at] if ranges.low else 0)


cdef inline size_t find_leaf(const Ranges* ranges, uint128_t address) noexcept nogil:
    """Return the index of the first range in the address's leaf, and prefetch the whole leaf."""
    cdef size_t node = 0, slots, at = 0, line
    cdef uint128_t base, slot
    cdef uint32_t word
    while node + NODE_HEAD < ranges.trie_size:
        memcpy(&base, ranges.trie + node, 16)
        word = ranges.trie[node + 4]
        slots = min(<size_t>(word >> 8), ranges.trie_size - node - NODE_HEAD)
        slot = (address - base) >> (word & 127) if address > base else 0
        word = ranges.trie[node + NODE_HEAD + (<size_t>slot if slot < slots else slots - (slots > 0))]
        if not word >> 31 or word & 0x7FFFFFFF <= node:
            at = min(<size_t>word, ranges.count - 1)
            break
        node = word & 0x7FFFFFFF
    for line in range(<size_t>FIRST_STEP // 4):  # all at once, so that the search waits for memory once
        prefetch(ranges.high + at + 8 * line)
    prefetch(ranges.pops + at)
    prefetch(ranges.pops + at + FIRST_STEP)
    return at


cdef void prefetch_leaf(const Routing* routing, bint ipv6, uint128_t address) noexcept nogil:
    find_leaf(&routing.families[ipv6], address)


cdef inline size_t find_range(const Ranges* ranges, uint128_t address) noexcept nogil:
    """Return the index of the range that contains the address."""
    cdef size_t at = find_leaf(ranges, address), step = FIRST_STEP, ahead
    while step:
        ahead = min(at + step, <size_t>(ranges.count - 1))
        at, step = ahead if start_of(ranges, ahead) <= address else at, step >> 1
    return at


cdef uint16_t find_pop(const Routing* routing, bint ipv6, uint128_t address) noexcept nogil:
    return routing.families[ipv6].pops[find_range(&routing.families[ipv6], address)]


cdef inline int separating_length(uint128_t one, uint128_t other) noexcept nogil:
    """Return the length of the shortest prefix that contains one of the two addresses but not the other."""
    cdef uint128_t difference = one ^ other | 1
    return 1 + (leading_zeros(difference >> 64) if difference >> 64 else 64 + leading_zeros(<uint64_t>difference))


cdef Located locate(const Routing* routing, bint ipv6, uint128_t address) noexcept nogil:
    """Return the address's PoP and its scope: the length of the shortest prefix in which all addresses get that PoP."""
    cdef const Ranges* ranges = &routing.families[ipv6]
    cdef const uint32_t* runs = routing.runs[ipv6]
    cdef size_t first = find_range(ranges, address), last = first, low = 0, high = routing.run_counts[ipv6], middle
    cdef Located found = Located(ranges.pops[first], 0)
    while low < high and (found.pop == UNMATCHED or found.pop == routing.default):
        middle = (low + high) >> 1
        if first < runs[2 * middle]:
            high = middle
        elif first > runs[2 * middle + 1]:
            low = middle + 1
        else:
            first, last = runs[2 * middle], runs[2 * middle + 1]
            break
    if first:
        found.scope = separating_length(address, start_of(ranges, first) - 1)
    if last + 1 < ranges.count:
        found.scope = max(found.scope, separating_length(address, start_of(ranges, last + 1)))
    return found


cdef class RouteTable:
    """A routing trie's segment, mapped read-only."""

    def __init__(self, path):
        cdef Ranges* ranges
        segment = Segment(path, FORMAT)
        self.arrays, self.pops = segment.arrays, segment.head(Head).pops
        if len(self.arrays) != 8:
            raise SegmentError(f"{path}: damaged: it has the wrong number of arrays")
        for family in range(2):
            high, low, pops, trie = [self.arrays[4 * family + number] for number in range(4)]
            if len(pops) < 2 or len(high) != len(pops) // 2 * 8 or len(low) not in (0, len(high)):
                raise SegmentError(f"{path}: damaged: its arrays do not agree")
            ranges = &self.families[family]
            ranges.high = <const uint64_t*>address_of(high)
            ranges.low = <const uint64_t*>address_of(low) if len(low) else NULL
            ranges.pops, ranges.count = <const uint16_t*>address_of(pops), len(pops) // 2
            ranges.trie, ranges.trie_size = <const uint32_t*>address_of(trie), len(trie) // 4


cdef class Router:
    """A RouteTable with a default PoP, which is given by its number in the table or as UNMATCHED.

    The two are separate because routes with different defaults can share one table.
    """

    def __init__(self, RouteTable table not None, uint16_t default):
        cdef const Ranges* ranges
        cdef size_t first, at
        self.table, self.runs = table, []
        self.routing.default = default
        for family in range(2):
            ranges, first, runs = &table.families[family], 0, array("I")
            for at in range(ranges.count + 1):
                if at == ranges.count or ranges.pops[at] != UNMATCHED and ranges.pops[at] != default:
                    if at > first + 1:
                        runs.extend((first, at - 1))
                    first = at + 1
            self.runs.append(memoryview(runs))
            self.routing.families[family] = ranges[0]
            self.routing.runs[family] = <const uint32_t*>address_of(self.runs[family])
            self.routing.run_counts[family] = len(runs) // 2

    def locate(self, bytes address not None):
        """Return the PoP's number, or None if no rule matches, and the scope. The address has 4 or 16 bytes."""
        cdef Located found = locate(&self.routing, len(address) != 4, address_from_bytes(address.ljust(16, b"\0")))
        return None if found.pop == UNMATCHED else found.pop, found.scope
