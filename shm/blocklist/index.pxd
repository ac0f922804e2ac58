from libc.stdint cimport uint8_t, uint32_t, uint64_t

from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16, take_u8
from shm.primitives.name cimport Name, depth_bit
from shm.primitives.native cimport prefetch, uint128_t
from shm.primitives.records cimport Records
from shm.primitives.siphash cimport Digest, HashKey, SipState, sip_absorb, sip_finish, sip_start


cdef enum:
    SLOTS = 8  # in one bucket
    BUCKET_BYTES = 64
    FINGERPRINT_SHIFT = 12
    WIDE = 0x7FF  # a slot's policy field with all bits set: the real number is in the part's wide array
    SPILL_BIT = 1
    SPILLED_PARTS = 256  # the number of parts of a list that was too long to build in memory; other lists have one
    NETWORK_FILTER_BYTES = 2 * 8192  # a bit for each value of `network_bit`

cdef enum:  # shm.blocklist.rules.Kind
    SELF = 1
    BELOW = 2
    ALLOW = 4
    IMPORTANT = 8
    CANCELLABLE = 16
    CANCELS = 32
    REWRITES = 128

cdef enum:  # shm.blocklist.rules.Mode
    MODE_OF_LIST = 0
    MODE_REFUSED = 1
    MODE_NODATA = 2
    MODE_NXDOMAIN = 3
    MODE_SINKHOLE = 4
    MODE_ALIAS = 5
    MODE_SERVFAIL = 6


cdef struct Part:
    const uint64_t* slots
    const uint32_t* wide  # NULL if every policy number fits its slot
    uint64_t buckets


cdef struct Index:
    Part* parts
    uint64_t part_mask
    const uint32_t* policy_starts
    size_t policy_count
    const uint8_t* policies
    size_t policies_size
    uint64_t self_depths  # masks of depth_bit: the depths at which the list has SELF, BELOW and CANCELS rules
    uint64_t below_depths
    uint64_t cancel_depths  # depth 0 stands for networks
    uint64_t rewrite_self_depths  # likewise, of the rules that are stored under `rewrite_digest`
    uint64_t rewrite_below_depths
    const uint8_t* lengths[2]  # the prefix lengths of the IPv4 and the IPv6 networks, longest first
    size_t length_counts[2]
    const uint8_t* network_filter  # NULL without networks


cdef struct Rule:
    uint8_t kind
    uint8_t mode
    Records ipv4  # in both RRsets, only `data`, `size` and `count` are set
    Records ipv6
    Cursor target  # of an alias: the record's size, and the name


cdef inline const uint64_t* home_bucket(const Part* part, uint64_t home) noexcept nogil:
    return part.slots + ((home >> 32) * part.buckets >> 32) * SLOTS


cdef inline const uint64_t* next_bucket(const Part* part, const uint64_t* bucket) noexcept nogil:
    bucket += SLOTS
    return part.slots if bucket == part.slots + part.buckets * SLOTS else bucket


cdef inline int spill_slot(uint64_t home) noexcept nogil:
    """Return which slot of a bucket holds the spill bit for this digest."""
    return home >> 8 & (SLOTS - 1)


cdef inline bint take_rule(Cursor* policy, Rule* rule) noexcept nogil:
    """Read a policy's next rule into `rule`. Returns False when there are no more."""
    rule.kind = take_u8(policy)
    if not rule.kind:
        return False
    rule.mode = take_u8(policy)
    rule.ipv4 = Records(NULL, NULL, 0, 0, take_u16(policy), 0)
    rule.ipv6 = Records(NULL, NULL, 0, 0, take_u16(policy), 0)
    rule.ipv4.size = rule.ipv4.count * 6
    rule.ipv6.size = rule.ipv6.count * 18
    rule.ipv4.data = take(policy, rule.ipv4.size)
    rule.ipv6.data = take(policy, rule.ipv6.size)
    cdef size_t size
    if rule.mode == MODE_ALIAS:
        rule.target.at = policy.at
        size = take_u16(policy)
        take(policy, size)
        rule.target = cursor_over(rule.target.at, 2 + size)
    return not policy.failed


cdef inline Digest rewrite_digest(Digest name) noexcept nogil:
    return Digest(~name.home, ~name.mark)


cdef inline Digest network_digest(const HashKey* key, bint ipv6, uint128_t address, int length) noexcept nogil:
    """Return the digest of the network of this length around the address. IPv4 is mapped into IPv6."""
    cdef int host_bits = (128 if ipv6 else 32) - length
    cdef uint128_t network = address >> host_bits if length else 0
    cdef SipState state = sip_start(key)
    sip_absorb(&state, 0xFF | ipv6 << 8 | length << 16)  # no label has this length
    sip_absorb(&state, <uint64_t>(network >> 64))
    sip_absorb(&state, <uint64_t>network)
    return sip_finish(state)


cdef inline size_t network_bit(bint ipv6, uint128_t address) noexcept nogil:
    """Return the address's bit in the filter: the first 16 bits of IPv4, or the second 16 bits of IPv6."""
    return 0x10000 | <size_t>(address >> 96) & 0xFFFF if ipv6 else <size_t>(address >> 16) & 0xFFFF


cdef Cursor find_policy(const Index* index, Digest digest) noexcept nogil


cdef inline void prefetch_buckets(const Index* index, const Name* name) noexcept nogil:
    """Prefetch the bucket of the name, and of each of its suffixes that the list may have a rule for."""
    cdef uint64_t depths = index.self_depths
    cdef uint64_t home
    cdef int depth
    for depth in range(name.depth, 0, -1):
        if depths & depth_bit(depth):
            home = name.digests[depth].home
            prefetch(home_bucket(&index.parts[home & index.part_mask], home))
        depths = index.below_depths


cdef class BlockIndex:
    cdef Index index
    cdef list arrays
    cdef object head
    cdef readonly list regex_rules
