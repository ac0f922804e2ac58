"""The name table: a hash table of the local names, with their encoded RRsets. shm/names/writer.pyx makes it.

The segment has three arrays. The first holds the slots, an open-addressed table that is at most half full. A slot has
32 bits of the name's digest in its high half and the node's offset plus one in its low half, or is 0 if free. A lookup
also compares the whole name. The second array holds the nodes, one after another, with numbers in network order:

    node:   u8 name size | name | u16 roles | u16 RRset count | for each, u16 role and the RRset

shm/primitives/rrset.py describes an RRset. The RRSIG records of each type that they cover are an RRset of their own.

A node without RRsets is an empty non-terminal. The third array is a Bloom filter, with one bit for each node that
affects the names below it, such as a zone's apex, a delegation or a wildcard.

An overlay is a small table that holds the nodes that have changed since a large table, its base, was written. A lookup
tries the overlay first. Its filter covers the base too, and a fourth array has the offsets of the nodes that it hides.
"""

import msgspec

from shm.segment import Format, Segment, SegmentError

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp

from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16, take_u8
from shm.primitives.name cimport Name, suffix_start
from shm.primitives.native cimport address_of, prefetch
from shm.primitives.records cimport Records, take_rrset
from shm.primitives.siphash cimport Digest

FORMAT = Format("name-table", 3)
OVERLAY_FORMAT = Format("name-overlay", 1)

Head = msgspec.defstruct("Head", [("ancestor_depths", int), ("zone_depths", int, 2**64 - 1)])


cdef bint prefetch_node(const Table* table, const Name* name) noexcept nogil:
    """Prefetch the name's node. Returns False if the table has none, and True if it very likely has one."""
    cdef Digest digest = name.digests[name.depth]
    cdef uint64_t probe, slot
    while table:
        for probe in range(table.slot_mask + 1):
            slot = table.slots[(digest.home + probe) & table.slot_mask]
            if slot == 0:
                break
            if not (slot ^ digest.mark) >> 32:
                prefetch(table.nodes + <uint32_t>slot - 1)
                prefetch(table.nodes + <uint32_t>slot + 63)
                return True
        table = table.base
    return False


cdef bint find_node(const Table* table, const Name* name, int depth, Node* node) noexcept nogil:
    """Find the node for the suffix of `name` at `depth`, which must have been hashed.

    Returns False if there is none.
    """
    cdef Digest digest = name.digests[depth]
    cdef int start = suffix_start(name, depth)
    cdef uint64_t probe, slot
    cdef Cursor cursor
    cdef const uint8_t* owner
    cdef int size
    while table:
        for probe in range(table.slot_mask + 1):
            slot = table.slots[(digest.home + probe) & table.slot_mask]
            if slot == 0:
                break
            if (slot ^ digest.mark) >> 32:
                continue
            cursor = cursor_over(table.nodes, table.nodes_size)
            take(&cursor, <uint32_t>slot - 1)
            size = take_u8(&cursor)
            owner = take(&cursor, size)
            if owner and size == name.size - start and memcmp(owner, name.wire + start, size) == 0:
                node.roles = take_u16(&cursor)
                node.rrset_count = take_u16(&cursor)
                node.rrsets = cursor
                return node.roles != GONE
        table = table.base
    return False


cdef Records find_rrset(const Node* node, uint16_t roles, uint16_t rtype) noexcept nogil:
    """Return the node's RRset that has this type and one of `roles`.

    Failing that, it returns the node's CNAME, or its route for A and AAAA, or else an RRset whose count is 0. For ANY
    it returns the first RRset (RFC 8482 section 4.1), and one of RRSIG or NSEC only if there is no other.
    """
    cdef Cursor cursor = node.rrsets
    cdef Records records, instead
    cdef uint16_t role
    cdef int _number
    instead = Records(NULL, NULL, 0, 0, 0, 0)
    for _number in range(node.rrset_count):
        role = take_u16(&cursor)
        records = take_rrset(&cursor)
        if not role & roles or records.type == NOTHING:
            continue
        if records.type == rtype:
            return records
        if rtype == codes.TYPE_ANY:
            if records.type != codes.TYPE_RRSIG and records.type != codes.TYPE_NSEC:
                return records
            instead = records
        elif records.type == codes.TYPE_CNAME:
            instead = records
        elif records.type == ROUTE and (rtype == codes.TYPE_A or rtype == codes.TYPE_AAAA):
            instead = records
    return instead


cdef Records find_signatures(const Node* node, uint16_t roles, uint16_t covered) noexcept nogil:
    """Return the node's RRSIG records that cover this type and have one of `roles`, or an RRset whose count is 0."""
    cdef Cursor cursor = node.rrsets, first
    cdef Records records
    cdef uint16_t role
    cdef int _number
    for _number in range(node.rrset_count):
        role = take_u16(&cursor)
        records = take_rrset(&cursor)
        if records.type == codes.TYPE_RRSIG and role & roles:
            first = cursor_over(records.data, records.size)
            take_u16(&first)
            if take_u16(&first) == covered:
                return records
    return Records(NULL, NULL, 0, 0, 0, 0)


cdef class NameTable:
    """A name table, mapped read-only. With a `base`, the file is an overlay of that table."""

    def __init__(self, path, NameTable base=None):
        segment = Segment(path, OVERLAY_FORMAT if base else FORMAT)
        count = len(segment.arrays[0]) // 8 if len(segment.arrays) == (4 if base else 3) else 0
        if not count or count & (count - 1):
            raise SegmentError(f"{path}: damaged: its slots are not a table")
        if len(segment.arrays[2]) != FILTER_BYTES:
            raise SegmentError(f"{path}: damaged: its filter has the wrong size")
        self.use(segment.arrays, base)
        head = segment.head(Head)
        self.table.ancestor_depths = head.ancestor_depths
        self.table.zone_depths = head.ancestor_depths & head.zone_depths

    cdef int use(self, list arrays, NameTable base) except -1:
        self.arrays, self.base, self.summaries = arrays, base, bytearray()
        self.table.slots, self.table.slot_mask = <const uint64_t*>address_of(arrays[0]), len(arrays[0]) // 8 - 1
        self.table.nodes, self.table.nodes_size = address_of(arrays[1]), len(arrays[1])
        self.table.ancestor_filter = address_of(arrays[2])
        if base:
            self.table.base = &base.table
            self.table.hidden, self.table.hidden_count = <const uint32_t*>address_of(arrays[3]), len(arrays[3]) // 4
        return 0
