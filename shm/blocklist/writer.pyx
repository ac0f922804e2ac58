"""Builds a blocklist index, in an amount of memory that does not grow with the number of names.

Each distinct rule gets a number, and each pending name takes 16 bytes: its digest and its rule's number. A list too
long for memory is spilled to a file in runs, sorted by part, and then built one part at a time. A name with several
rules gets a merged rule, which is numbered like the others. Finally, each rule that a slot refers to is encoded as a
policy. Until then, a rule is one of these:

    u8 kind | u8 mode | records (shm/primitives/rrset.py)
    u8 0 | the numbers of the earlier and the later rule that it merges, as two native u32
"""

import os
import tempfile

from shm.blocklist.index import FORMAT, Head
from shm.blocklist.rules import Rule, encode_policy
from shm.primitives.rrset import encode_records
from shm.segment import write_segment

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from shm.blocklist.index cimport (
    BELOW, BUCKET_BYTES, CANCELS, FINGERPRINT_SHIFT, MODE_ALIAS, MODE_SINKHOLE, NETWORK_FILTER_BYTES, REWRITES, SELF,
    SLOTS, SPILL_BIT, SPILLED_PARTS, WIDE, Part, home_bucket, network_bit, network_digest, next_bucket, rewrite_digest,
    spill_slot,
)
from shm.blocklist.numbered cimport NumberedStrings
from shm.primitives.address cimport address_in
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16
from shm.primitives.name cimport Name, depth_bit, hash_name, key_from_bytes, name_from_bytes
from shm.primitives.native cimport address_of, prefetch, uint128_t
from shm.primitives.siphash cimport Digest
from shm.primitives.writer cimport Writer, put, put_u16, put_u8, writer_into

MAX_DISTINCT_RULES = 1 << 24  # each takes some 60 bytes while the list is built


cdef enum:
    LOAD_PERCENT = 82  # 9.76 bytes per name; in a fuller table, buckets overflow much more often
    RULE_SHIFT = 11
    RULE_LOW_BITS = 21
    RULE_LOW_MASK = 0x1FFFFF
    LOOK_AHEAD = 8  # how many listings ahead `fill` prefetches buckets
    FEW_PARTS = 8  # of a merged rule that `encode_simply` takes
    POLICY_ROOM = 7 + FEW_RECORDS_BYTES


cdef class BlockIndexWriter:
    """Writes one list's index. It keeps at most `run_size` names in memory, at 16 bytes each (32 while sorting)."""

    def __init__(self, path, bytes hash_key, size_t run_size=1 << 22, progress=None):
        key_from_bytes(hash_key, &self.key)
        self.path = path
        self.run_size, self.max_rules = run_size, MAX_DISTINCT_RULES
        self.progress = progress
        self.pending = bytearray(1024 * sizeof(Listing))
        self.runs = []
        self.lengths, self.network_filter = (set(), set()), bytearray()
        self.rules, self.policies = NumberedStrings(hash_key), NumberedStrings(hash_key)  # number 0 stands for none

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if self.spill is not None:
            self.spill.close()

    def number(self, rule):
        """Return the rule's number, to be passed to `add`. A new rule gets the next number."""
        encoded = bytes(rule[:2]) + encode_records(rule.addresses) if rule.addresses else bytes(rule[:2])
        return self.rule_number(encoded, len(encoded))

    def add(self, bytes wire, uint32_t rule):
        cdef Name name
        name_from_bytes(wire, &name)
        self.add_name(&name, rule)

    def add_network(self, bytes first not None, int length, uint32_t rule):
        """Add a rule for the network that begins at this address of 4 or 16 bytes."""
        if not (0 < rule < self.rules.count and len(first) in (4, 16) and 0 <= length <= 8 * len(first)):
            raise ValueError("not a network and a rule's number")
        cdef bint ipv6 = len(first) == 16
        cdef uint128_t address = address_in(first, len(first))
        cdef size_t bit = network_bit(ipv6, address), bits = 1 << min(max(16 + 16 * ipv6 - length, 0), 16)
        self.append(network_digest(&self.key, ipv6, address, length), rule)
        self.cancel_depths |= self.rules.string(rule).at[0] & CANCELS != 0
        self.lengths[ipv6].add(length)
        self.network_filter = self.network_filter or bytearray(NETWORK_FILTER_BYTES)
        cdef uint8_t* marks = self.network_filter
        if bits < 8:
            marks[bit >> 3] |= ((1 << bits) - 1) << (bit & 7)
        else:
            memset(marks + ((bit & ~(bits - 1)) >> 3), 0xFF, bits >> 3)

    cdef uint32_t rule_number(self, const uint8_t* rule, size_t size) except 0:
        cdef uint32_t number = self.rules.number(rule, size)
        if number > self.max_rules:
            raise OverflowError(f"more than the limit of {self.max_rules:,} different address sets in one list")
        return number

    cdef uint32_t with_addresses(self, uint32_t rule, Cursor records) except 0:
        """Return the number of a rule of the same kind and mode as `rule`, with these few records."""
        cdef uint8_t encoded[2 + FEW_RECORDS_BYTES]
        cdef Writer writer = writer_into(encoded, sizeof(encoded))
        put(&writer, self.rules.string(rule).at, 2)
        put(&writer, records.at, records.left)
        return self.rule_number(encoded, writer.at - encoded)

    cdef int add_name(self, Name* name, uint32_t rule) except -1:
        if not 0 < rule < self.rules.count:
            raise ValueError("no rule has this number")
        cdef const uint8_t* head = self.rules.string(rule).at
        cdef uint8_t kind = head[0]
        cdef bint rewrites = kind & REWRITES or head[1] >= MODE_ALIAS
        hash_name(name, &self.key, 0)
        self.append(rewrite_digest(name.digests[name.depth]) if rewrites else name.digests[name.depth], rule)
        if kind & CANCELS:
            self.cancel_depths |= depth_bit(name.depth)
            return 0
        if kind & SELF:
            self.self_depths[rewrites] |= depth_bit(name.depth)
        if kind & BELOW:
            self.below_depths[rewrites] |= depth_bit(name.depth)
        return 0

    cdef int append(self, Digest digest, uint32_t rule) except -1:
        if self.count == self.run_size:
            self.spill_run()
        elif self.count * sizeof(Listing) == <size_t>len(self.pending):
            self.pending *= 2
        cdef Listing* listing = <Listing*><char*>self.pending + self.count
        listing.home = digest.home & ~(<uint64_t>RULE_LOW_MASK << RULE_SHIFT)
        listing.home |= <uint64_t>(rule & RULE_LOW_MASK) << RULE_SHIFT
        listing.mark = digest.mark >> FINGERPRINT_SHIFT << FINGERPRINT_SHIFT | rule >> RULE_LOW_BITS
        self.count += 1
        return 0

    cdef int spill_run(self) except -1:
        """Append the pending names to the spill file, sorted by part, and record where each part begins."""
        cdef size_t[SPILLED_PARTS + 1] starts
        cdef const Listing* listings = <const Listing*><char*>self.pending
        cdef size_t number
        cdef int part
        run = bytearray(self.count * sizeof(Listing))
        cdef Listing* ordered = <Listing*><char*>run
        memset(starts, 0, sizeof(starts))
        for number in range(self.count):
            starts[listings[number].home % SPILLED_PARTS + 1] += 1
        for part in range(SPILLED_PARTS):
            starts[part + 1] += starts[part]
        if self.spill is None:
            self.spill = tempfile.TemporaryFile(dir=self.path.parent)
        self.runs.append([self.spill.tell() + starts[part] * sizeof(Listing) for part in range(SPILLED_PARTS + 1)])
        for number in range(self.count):
            part = listings[number].home % SPILLED_PARTS
            ordered[starts[part]] = listings[number]
            starts[part] += 1
        self.spill.write(run)
        self.spill.flush()
        self.count = 0
        return 0

    def finish(self, regex_rules=()):
        """Write the segment. After this, `names` is the number of distinct names."""
        parts = 1
        if self.runs:
            self.spill_run()
            self.pending.clear()
            parts = SPILLED_PARTS
        self.policy_of_rule = bytearray()
        head = Head(
            self.self_depths[0], self.below_depths[0], self.cancel_depths,
            [each for each in regex_rules if each.is_plain], [each for each in regex_rules if not each.is_plain],
            self.self_depths[1], self.below_depths[1],
            *[bytes(sorted(each, reverse=True)) for each in self.lengths], bytes(self.network_filter),
        )
        write_segment(self.path, FORMAT, head, self._arrays(parts), 2 * parts + 2)

    def _arrays(self, parts):
        """Yield the segment's arrays, building one part at a time."""
        for part in range(parts):
            if self.progress:
                self.progress(part / parts)
            count = self.count + sum([run[part + 1] - run[part] for run in self.runs]) // sizeof(Listing)
            slots, numbers, distinct = self.fill(count, part)
            if distinct < count * 0.99:  # rebuild it smaller, or duplicates would take it above 10 bytes per name
                del slots, numbers
                slots, numbers, distinct = self.fill(distinct, part)
            self.names += distinct
            wide = self.set_policies(<uint64_t*><char*>slots, <uint32_t*><char*>numbers, len(slots) // 8)
            yield slots
            yield numbers if wide else b""
        yield from self.policies.arrays()

    def _batches(self, part):
        """Yield buffers with the part's listings: those still in memory, then those of each spilled run."""
        yield memoryview(self.pending)[:self.count * sizeof(Listing)]
        for run in self.runs:
            yield os.pread(self.spill.fileno(), run[part + 1] - run[part], run[part])

    cdef tuple fill(self, size_t capacity, int part_number):
        """Build one part with room for `capacity` distinct names.

        Returns the slots, the rule number of each slot, and the number of distinct names found.
        """
        cdef Part part
        cdef const Listing* listings
        cdef size_t distinct = 0, count, number
        part.buckets = capacity * 100 // (SLOTS * LOAD_PERCENT) + 1
        slots, numbers = bytearray(part.buckets * BUCKET_BYTES), bytearray(part.buckets * SLOTS * 4)
        part.slots = <const uint64_t*><char*>slots
        cdef uint32_t* rules = <uint32_t*><char*>numbers
        for batch in self._batches(part_number):
            view = memoryview(batch)
            listings = <const Listing*>address_of(view)
            count = len(view) // sizeof(Listing)
            for number in range(count):
                if number + LOOK_AHEAD < count:
                    prefetch(home_bucket(&part, listings[number + LOOK_AHEAD].home))
                distinct += self.insert(&part, rules, listings[number])
        return slots, numbers, distinct

    cdef int insert(self, const Part* part, uint32_t* numbers, Listing listing) except -1:
        """Add a listing to the part, which must have a free slot. Returns 1 if the name is new, and 0 if not."""
        cdef uint64_t* bucket = <uint64_t*>home_bucket(part, listing.home)
        cdef uint32_t rule = listing.home >> RULE_SHIFT & RULE_LOW_MASK | (listing.mark & WIDE) << RULE_LOW_BITS
        cdef uint32_t* held
        cdef int slot
        while True:
            for slot in range(SLOTS):
                held = numbers + (bucket - part.slots) + slot
                if bucket[slot] == 0:
                    bucket[slot] = listing.mark >> FINGERPRINT_SHIFT << FINGERPRINT_SHIFT | WIDE << 1
                    held[0] = rule
                    return 1
                if (bucket[slot] ^ listing.mark) >> FINGERPRINT_SHIFT == 0:
                    if held[0] != rule:
                        held[0] = self.merge(held[0], rule)
                    return 0
            bucket[spill_slot(listing.home)] |= SPILL_BIT
            bucket = <uint64_t*>next_bucket(part, bucket)

    cdef uint32_t merge(self, uint32_t earlier, uint32_t later) except 0:
        """Return the number of the rule that combines two rules."""
        cdef uint8_t merged[9]
        merged[0] = 0
        memcpy(merged + 1, &earlier, 4)
        memcpy(merged + 5, &later, 4)
        return self.rule_number(merged, sizeof(merged))

    cdef bint set_policies(self, uint64_t* slots, uint32_t* numbers, size_t count) except -1:
        """Replace each rule number in `numbers` with its policy number, and write that into the slot too.

        Returns True if any policy number is too large for its slot, so that the part needs a wide array.
        """
        cdef bint wide = False
        cdef size_t at
        self.policy_of_rule += bytes(4 * self.rules.count - len(self.policy_of_rule))
        cdef uint32_t* known = <uint32_t*><char*>self.policy_of_rule
        for at in range(count):
            if at + 2 * LOOK_AHEAD < count:
                prefetch(known + numbers[at + 2 * LOOK_AHEAD])
                prefetch(<uint32_t*><char*>self.rules.starts + numbers[at + 2 * LOOK_AHEAD])
                prefetch(self.rules.string(numbers[at + LOOK_AHEAD]).at)
            if slots[at]:
                if not known[numbers[at]]:
                    known[numbers[at]] = self.policy_number(numbers[at])
                numbers[at] = known[numbers[at]]
                wide |= numbers[at] >= WIDE
                slots[at] = slots[at] & ~<uint64_t>(WIDE << 1) | min(numbers[at], <uint32_t>WIDE) << 1
        return wide

    cdef uint32_t policy_number(self, uint32_t rule) except 0:
        """Encode a rule, which may be a merged one, as a policy and return its number."""
        cdef uint8_t room[POLICY_ROOM]
        cdef size_t size = self.encode_simply(rule, room)
        cdef Cursor encoded = self.rules.string(rule)
        if size:  # only merged rules are likely to give the same policy as others
            return self.policies.append(room, size) if encoded.at[0] else self.policies.number(room, size)
        parts = []
        while not encoded.at[0]:
            parts.append(decode_rule(self.rules.string(merged_part(encoded, 1))))
            encoded = self.rules.string(merged_part(encoded, 0))
        policy, excess = encode_policy([decode_rule(encoded), *reversed(parts)])
        self.addresses_left_out |= excess
        return self.policies.number(policy, len(policy))

    cdef size_t encode_simply(self, uint32_t rule, uint8_t* policy) noexcept:
        """Write the policy, as `encode_policy` would, of a few rules of one kind that have few addresses together.

        Returns its size, or 0 for any other rule.
        """
        cdef Cursor parts[FEW_PARTS]
        cdef Cursor encoded = self.rules.string(rule), records
        cdef Writer head = writer_into(policy, 6), writer = writer_into(policy + 6, POLICY_ROOM - 6)
        cdef int count = 0, mode = 0, number, family
        cdef const uint8_t* record
        cdef const uint8_t* start
        cdef size_t size
        while not encoded.at[0] and count < FEW_PARTS - 1:
            parts[count], count = self.rules.string(merged_part(encoded, 1)), count + 1
            encoded = self.rules.string(merged_part(encoded, 0))
        parts[count] = encoded
        for number in range(count + 1):
            if not encoded.at[0] or parts[number].at[0] != encoded.at[0]:
                return 0
            if encoded.at[0] & REWRITES or parts[number].at[1] >= MODE_ALIAS:
                return 0
            mode = max(mode, <int>MODE_SINKHOLE if parts[number].left > 2 else <int>parts[number].at[1])
        put_u8(&head, encoded.at[0])
        put_u8(&head, mode)
        for family in range(2):
            start, size = writer.at, 18 if family else 6
            for number in range(count, -1, -1):
                records = cursor_over(parts[number].at + 2, parts[number].left - 2)
                while records.left and not writer.full:
                    record = records.at
                    take(&records, take_u16(&records))
                    if <size_t>(records.at - record) == size and not has_record(start, writer.at, record, size):
                        put(&writer, record, size)
            put_u16(&head, (writer.at - start) // size)
        put_u8(&writer, 0)
        return 0 if writer.full else writer.at - policy


cdef inline uint32_t merged_part(Cursor merged, int which) noexcept:
    """Return the number of a merged rule's earlier (0) or later (1) rule."""
    cdef uint32_t number
    memcpy(&number, merged.at + 1 + 4 * which, 4)
    return number


cdef inline bint has_record(const uint8_t* start, const uint8_t* end, const uint8_t* record, size_t size) noexcept:
    while start < end and memcmp(start, record, size):
        start += size
    return start < end


cdef object decode_rule(Cursor encoded):
    cdef const uint8_t* head = take(&encoded, 2)
    cdef size_t size
    addresses = []
    while encoded.left:
        size = take_u16(&encoded)
        addresses.append(take(&encoded, size)[:size])
    return Rule(head[0], head[1], tuple(addresses))
