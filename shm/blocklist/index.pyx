"""The blocklist index: one list's rules, stored by fingerprint and not by name. shm/blocklist/writer.pyx makes it.

A name's digest picks a part and, in it, a bucket: one cache line of eight slots, filled from the left. A slot is

    52 bits of fingerprint | 11 bits of policy number, never 0 | 1 spill bit

A name whose bucket is full is stored in the next one. In each full bucket that it passes, it sets the spill bit of one
slot, which its digest chooses. A lookup continues to the next bucket only if its own spill bit is set, so most lookups
read one cache line, whether they hit or miss. If a policy number does not fit in 11 bits, the slot holds WIDE, and the
number is at the same position in the part's wide array.

The segment holds two arrays for each part: its slots, and its wide array, which may be empty. Two more follow: the
offset of each policy, and the policies themselves (see shm/blocklist/rules.py).

Rewrites, aliases and networks are stored under digests that no name has, and the head has fields of their own for them.
So the workers of the first release, which read the index during an upgrade, never find a rule that they would misread.
"""

import msgspec

from shm.blocklist.rules import RegexRule
from shm.segment import Format, Segment, SegmentError

from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.stdint cimport uint32_t, uint64_t

from shm.primitives.cursor cimport Cursor, cursor_over, take
from shm.primitives.name cimport Name, hash_name, key_from_bytes, name_from_bytes
from shm.primitives.native cimport address_of
from shm.primitives.siphash cimport Digest, HashKey

FORMAT = Format("block-index", 2)

Head = msgspec.defstruct(
    "Head",
    [
        ("self_depths", int), ("below_depths", int), ("cancel_depths", int), ("regex_rules", list[RegexRule]),
        ("other_regex_rules", list[RegexRule], []), ("rewrite_self_depths", int, 0), ("rewrite_below_depths", int, 0),
        ("ipv4_lengths", bytes, b""), ("ipv6_lengths", bytes, b""), ("network_filter", bytes, b""),
    ],
    omit_defaults=True,
    rename={"regex_rules": "patterns"},  # its stored name
)


cdef Cursor find_policy(const Index* index, Digest digest) noexcept nogil:
    """Return a cursor over the policy of the name with this digest. It is empty if the list lacks the name."""
    cdef const Part* part = &index.parts[digest.home & index.part_mask]
    cdef const uint64_t* bucket = home_bucket(part, digest.home)
    cdef uint64_t _step
    cdef int slot, found
    for _step in range(part.buckets):
        found = -1
        for slot in range(SLOTS):  # no early exit, since the CPU cannot predict which slot will match
            found = slot if (bucket[slot] ^ digest.mark) >> FINGERPRINT_SHIFT == 0 else found
        if found >= 0:
            return policy_at(index, part, bucket + found)
        if not bucket[spill_slot(digest.home)] & SPILL_BIT:
            break
        bucket = next_bucket(part, bucket)
    return cursor_over(NULL, 0)


cdef inline Cursor policy_at(const Index* index, const Part* part, const uint64_t* slot) noexcept nogil:
    cdef size_t number = slot[0] >> 1 & WIDE
    cdef Cursor policy = cursor_over(index.policies, index.policies_size)
    if number == WIDE and part.wide:
        number = part.wide[slot - part.slots]
    take(&policy, index.policy_starts[number] if number < index.policy_count else index.policies_size)
    return policy


cdef class BlockIndex:
    """A blocklist's index, mapped read-only."""

    def __init__(self, path):
        segment = Segment(path, FORMAT)
        self.head = head = segment.head(Head)
        self.arrays = segment.arrays
        self.regex_rules = head.regex_rules + head.other_regex_rules
        count = len(self.arrays) // 2 - 1
        if len(self.arrays) % 2 or count not in (1, SPILLED_PARTS):
            raise SegmentError(f"{path}: damaged: it has the wrong number of parts")
        self.index.parts = <Part*>PyMem_Calloc(count, sizeof(Part))
        if not self.index.parts:
            raise MemoryError
        for number in range(count):
            slots, wide = self.arrays[2 * number], self.arrays[2 * number + 1]
            if not len(slots) or len(slots) % BUCKET_BYTES or len(wide) not in (0, len(slots) // 2):
                raise SegmentError(f"{path}: damaged: its parts are not whole buckets")
            self.index.parts[number].slots = <const uint64_t*>address_of(slots)
            self.index.parts[number].wide = <const uint32_t*>address_of(wide) if len(wide) else NULL
            self.index.parts[number].buckets = len(slots) // BUCKET_BYTES
        self.index.part_mask = count - 1
        self.index.policy_starts = <const uint32_t*>address_of(self.arrays[-2])
        self.index.policy_count = len(self.arrays[-2]) // 4
        self.index.policies = address_of(self.arrays[-1])
        self.index.policies_size = len(self.arrays[-1])
        self.index.self_depths = head.self_depths
        self.index.below_depths = head.below_depths
        self.index.cancel_depths = head.cancel_depths
        self.index.rewrite_self_depths = head.rewrite_self_depths
        self.index.rewrite_below_depths = head.rewrite_below_depths
        for family in range(2):
            lengths = head.ipv6_lengths if family else head.ipv4_lengths
            if max(lengths, default=0) > (128 if family else 32):
                raise SegmentError(f"{path}: damaged: a prefix is longer than an address")
            self.index.lengths[family], self.index.length_counts[family] = <bytes>lengths, len(lengths)
        network_filter = head.network_filter
        if len(network_filter) == NETWORK_FILTER_BYTES:
            self.index.network_filter = <bytes>network_filter
        segment.prepare_for_random_reads()

    def covers(self, bytes hash_key, bytes wire):
        """Return whether a block rule in the index covers the name. Allow rules and regex rules are ignored."""
        cdef HashKey key
        cdef Cursor policy
        cdef Name name
        cdef Rule rule
        key_from_bytes(hash_key, &key)
        name_from_bytes(wire, &name)
        hash_name(&name, &key, ~0ULL)
        for depth in range(name.depth, 0, -1):
            policy = find_policy(&self.index, name.digests[depth])
            while take_rule(&policy, &rule):
                if rule.kind & (SELF if depth == name.depth else BELOW) and not rule.kind & (ALLOW | CANCELS):
                    return True
        return False

    def __dealloc__(self):
        PyMem_Free(self.index.parts)
