"""Walks a whole name table, to compute each zone's digest or to list a zone's records."""

from libc.stdint cimport uint8_t, uint16_t, uint64_t
from libc.string cimport memcmp

from shm.names.reverse cimport Pattern, covers, take_pattern
from shm.names.table cimport (
    CUT, GENERATOR, OPEN_ZONE, OWN, PATTERN, PATTERNS, ZONE, ZONE_ID, NameTable, Node, Table, find_node, find_rrset,
)
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16, take_u64, take_u8
from shm.primitives.name cimport Name, depth_bit, hash_name, key_from_bytes, name_from_bytes, read_name, suffix_start
from shm.primitives.records cimport Records, take_rrset
from shm.primitives.siphash cimport HashKey, SipState, sip_absorb_bytes, sip_finish, sip_start


cdef enum:
    APEX = ZONE | OPEN_ZONE
    NODES_AT_ONCE = 2000


cdef inline const uint8_t* take_node(Cursor* cursor, size_t* size, Node* node) noexcept nogil:
    """Read the next node and return its name, whose size goes into `size`. Returns NULL when there are no more."""
    cdef int _number
    size[0] = take_u8(cursor)
    cdef const uint8_t* owner = take(cursor, size[0])
    node.roles = take_u16(cursor)
    node.rrset_count = take_u16(cursor)
    node.rrsets = cursor[0]
    for _number in range(node.rrset_count):
        take_u16(cursor)
        take_rrset(cursor)
    if cursor.failed:
        return NULL
    return owner


cdef uint64_t record_digest(const uint8_t* owner, size_t size, uint64_t kind, Cursor record) noexcept nogil:
    """Hash one record. No secret key is used, so the result is the same on every appliance."""
    cdef HashKey key = HashKey(0, kind)
    cdef SipState state = sip_start(&key)
    sip_absorb_bytes(&state, owner, size)
    sip_absorb_bytes(&state, record.at, record.left)
    return sip_finish(state).mark


cdef uint64_t node_digest(const uint8_t* owner, size_t size, const Node* node) noexcept nogil:
    """Return the sum of the digests of the node's records. Their order, weights and health checks do not affect it."""
    cdef Cursor cursor = node.rrsets, data
    cdef uint64_t total = 0, role, kind
    cdef Records records
    cdef int _number
    cdef size_t length
    for _number in range(node.rrset_count):
        role = take_u16(&cursor)
        records = take_rrset(&cursor)
        kind = role << 48 | <uint64_t>records.type << 32 | records.ttl
        data = cursor_over(records.data, 0 if role & (PATTERNS | GENERATOR | APEX) else records.size)
        while data.left:
            length = take_u16(&data)
            if length <= data.left:
                total += record_digest(owner, size, kind, cursor_over(data.at, length))
            take(&data, length)
    return total


cdef class Digests:
    """The running sum of record digests for each zone, by zone id."""

    cdef const Table* table
    cdef HashKey key
    cdef dict totals
    cdef uint64_t zone, pending  # the current zone and its sum so far, so a run of names updates `totals` once

    cdef int add(self, uint64_t zone, uint64_t digest) except -1 nogil:
        if zone != self.zone:
            with gil:
                self.totals[self.zone] = self.totals.get(self.zone, 0) + self.pending & 0xFFFFFFFFFFFFFFFF
            self.zone, self.pending = zone, 0
        self.pending += digest
        return 0

    cdef int add_to_zones(self, const uint8_t* owner, size_t size, uint64_t digest, int longest) except -1 nogil:
        """Add a digest to every zone whose transfer includes the owner.

        Those are the closest enclosing zone, and each enclosing reverse zone whose prefix length is at most `longest`.
        """
        cdef Records records
        cdef Pattern pattern
        cdef Cursor cursor
        cdef Name name, above
        cdef Node node
        cdef int depth, start
        if not read_name(owner, size, &name):
            return 0
        depth = name.depth
        while depth and not self.table.ancestor_depths & depth_bit(depth):
            depth -= 1
        start = suffix_start(&name, depth)  # no apex is deeper, so the labels to the left need no hashing
        read_name(owner + start, size - start, &above)
        hash_name(&above, &self.key, self.table.ancestor_depths)
        for depth in range(above.depth, -1, -1):
            if not self.table.ancestor_depths & depth_bit(depth) or not find_node(self.table, &above, depth, &node):
                continue
            records = find_rrset(&node, PATTERNS, PATTERN)
            cursor = cursor_over(records.data, records.size if records.count else 0)
            while take_pattern(&cursor, &pattern):
                if pattern.length <= longest and covers(&pattern, &name, depth):
                    self.add(pattern.zone, digest)
            if node.roles & APEX:
                records = find_rrset(&node, APEX, ZONE_ID)
                cursor = cursor_over(records.data, records.size if records.count else 0)
                take_u16(&cursor)
                self.add(take_u64(&cursor), digest)
                if depth < name.depth:  # an apex's records count in the zone above too, which delegates to it
                    break
        return 0

    cdef int add_glue(self, const uint8_t* apex, size_t size, const Node* node) except -1 nogil:
        """Add the records of the name servers in a zone to the zone above it, whose transfer has them as glue."""
        cdef Records servers = find_rrset(node, CUT if node.roles & CUT else OWN, codes.TYPE_NS)
        cdef Cursor cursor = cursor_over(servers.data, servers.size if servers.count and size > 1 else 0)
        cdef const uint8_t* wire
        cdef size_t length, above = apex[0] + 1
        cdef bint is_inside
        cdef Name name
        cdef Node found
        while cursor.left:
            length = take_u16(&cursor)
            wire = take(&cursor, length)
            if wire and length > size and read_name(wire, length, &name):
                hash_name(&name, &self.key, 0)
                is_inside = memcmp(name.wire + length - size, apex, size) == 0
                if is_inside and find_node(self.table, &name, name.depth, &found):
                    self.add_to_zones(apex + above, size - above, node_digest(name.wire, length, &found), -1)
        return 0

    cdef int add_patterns(self, const uint8_t* owner, size_t size, const Node* node) except -1 nogil:
        """Add the digest of each reverse zone stored at this node to the zones whose records its pattern affects."""
        cdef Records records = find_rrset(node, PATTERNS, PATTERN)
        cdef Cursor cursor = cursor_over(records.data, records.size if records.count else 0), others, start = cursor
        cdef const uint8_t* record = cursor.at
        cdef Pattern pattern, other
        cdef uint64_t digest
        while take_pattern(&cursor, &pattern):
            digest, record = record_digest(owner, size, 0, cursor_over(record, cursor.at - record)), cursor.at
            self.add_to_zones(owner, size, digest, pattern.length - 1)
            self.add_to_zones(pattern.suffix, pattern.suffix_size, digest, -1)
            others = start
            while take_pattern(&others, &other):  # the zone itself, and the zones at this node that contain it
                if other.first <= pattern.first and pattern.last <= other.last:
                    self.add(other.zone, digest)
        return 0


def zone_digests(NameTable table not None, bytes hash_key not None):
    """Return a digest for each zone id. It changes when, and only when, the contents of the zone's transfer change."""
    cdef Digests digests = Digests()
    cdef Cursor cursor = cursor_over(table.table.nodes, table.table.nodes_size)
    cdef const uint8_t* owner
    cdef size_t size
    cdef Node node
    digests.table, digests.totals = &table.table, {}
    key_from_bytes(hash_key, &digests.key)
    with nogil:
        while cursor.left and table.table.ancestor_depths:
            owner = take_node(&cursor, &size, &node)
            if owner and node.roles & ~(PATTERNS | GENERATOR):
                digests.add_to_zones(owner, size, node_digest(owner, size, &node), 128)
            if owner and node.roles & APEX:
                digests.add_glue(owner, size, &node)
            if owner and node.roles & PATTERNS:
                digests.add_patterns(owner, size, &node)
        digests.add(0, 0)
    digests.totals.pop(0, None)
    return digests.totals


def rrsets_of(NameTable table not None, bytes hash_key not None, bytes owner not None):
    """Return the owner's RRsets, each as its role, type, TTL and list of RDATAs."""
    cdef HashKey key
    cdef Name name
    cdef Node node
    key_from_bytes(hash_key, &key)
    name_from_bytes(owner, &name)
    hash_name(&name, &key, 0)
    return list_rrsets(&node) if find_node(&table.table, &name, name.depth, &node) else []


def nodes_under(NameTable table not None, bytes apex not None):
    """Yield the name and RRsets of each node at or below `apex`, in batches.

    Each batch takes only a short time to find, and may be empty.
    """
    found, offset = some_under(table, apex, 0, NODES_AT_ONCE)
    yield found
    while offset:
        found, offset = some_under(table, apex, offset, NODES_AT_ONCE)
        yield found


cdef tuple some_under(NameTable table, bytes apex, size_t offset, size_t most):
    """Scan `most` nodes from `offset`. Returns those at or below `apex`, and the next offset, or 0 at the end."""
    cdef Cursor cursor = cursor_over(table.table.nodes, table.table.nodes_size)
    cdef size_t size, start, wanted = len(apex)
    cdef const uint8_t* owner
    cdef Node node
    found = []
    take(&cursor, offset)
    while most and cursor.left:
        most, start, owner = most - 1, 0, take_node(&cursor, &size, &node)
        while owner and start + wanted < size:
            start += owner[start] + 1
        if owner and node.roles and start + wanted == size and memcmp(owner + start, <const char*>apex, wanted) == 0:
            found.append((owner[:size], list_rrsets(&node)))
    return found, table.table.nodes_size - cursor.left if cursor.left else 0


cdef list list_rrsets(const Node* node):
    cdef Cursor cursor = node.rrsets, data
    cdef const uint8_t* rdata
    cdef Records records
    cdef uint16_t role, size
    rrsets = []
    for _ in range(node.rrset_count):
        role, records, rdatas = take_u16(&cursor), take_rrset(&cursor), []
        data = cursor_over(records.data, records.size)
        while data.left:
            size = take_u16(&data)
            rdata = take(&data, size)
            rdatas.append(b"" if data.failed else rdata[:size])
        rrsets.append((role, records.type, records.ttl, rdatas))
    return rrsets
