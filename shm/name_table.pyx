"""The name table: local names, compared whole, with their encoded answers.

Two arrays. The slots are an open-addressed table at most half full; a slot is 32 bits of the name's digest over the
node's offset plus one, or 0 if free. The nodes follow each other, with numbers in network order:

    node:   u8 name size | name | u8 roles | u16 RRset count | RRsets
    RRset:  u8 role | u16 type | u16 record count | u16 size | records

A node without RRsets is a name that exists only because names below it do.
"""

import struct

import msgspec

from shm.segment import Format, Segment, SegmentError, write_segment

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp

from shm.cursor cimport Cursor, cursor_over, take, take_u8, take_u16
from shm.name cimport Name, depth_bit, hash_name, key_from_bytes, name_from_bytes, suffix_start
from shm.native cimport address_of, prefetch
from shm.records cimport Records
from shm.siphash cimport Digest, HashKey

FORMAT = Format("name-table", 1)

Head = msgspec.defstruct("Head", [("ancestor_depths", int)])

cdef object pack_node = struct.Struct(">BH").pack
cdef object pack_rrset = struct.Struct(">BHHH").pack


cdef void prefetch_slot(const Table* table, const Name* name) noexcept nogil:
    prefetch(table.slots + (name.digests[name.depth].home & table.slot_mask))


cdef bint find_node(const Table* table, const Name* name, int depth, Node* node) noexcept nogil:
    """Find the suffix of `name` at `depth`, which must have been hashed."""
    cdef Digest digest = name.digests[depth]
    cdef int start = suffix_start(name, depth)
    cdef uint64_t step, slot
    cdef Cursor cursor
    cdef const uint8_t* owner
    cdef int size
    for step in range(table.slot_mask + 1):
        slot = table.slots[(digest.home + step) & table.slot_mask]
        if slot == 0:
            break
        if (slot ^ digest.mark) >> 32:
            continue
        cursor = cursor_over(table.nodes, table.nodes_size)
        take(&cursor, <uint32_t>slot - 1)
        size = take_u8(&cursor)
        owner = take(&cursor, size)
        if owner and size == name.size - start and memcmp(owner, name.wire + start, size) == 0:
            node.roles = take_u8(&cursor)
            node.rrset_count = take_u16(&cursor)
            node.rrsets = cursor
            return True
    return False


cdef Records find_rrset(const Node* node, uint8_t roles, uint16_t rtype) noexcept nogil:
    """The node's RRset with one of `roles` and this type. For ANY it is the first (RFC 8482 section 4.1)."""
    cdef Cursor cursor = node.rrsets
    cdef Records records
    cdef uint8_t role
    cdef int _number
    for _number in range(node.rrset_count):
        role = take_u8(&cursor)
        records.type = take_u16(&cursor)
        records.count = take_u16(&cursor)
        records.size = take_u16(&cursor)
        records.wire = take(&cursor, records.size)
        if role & roles and (records.type == rtype or rtype == ANY_TYPE) and not cursor.failed:
            return records
    return Records(NULL, 0, 0, 0)


cdef class NameTable:
    """A table, mapped read-only."""

    def __init__(self, path):
        segment = Segment(path, FORMAT)
        self.arrays = segment.arrays
        count = len(self.arrays[0]) // 8 if len(self.arrays) == 2 else 0
        if not count or count & (count - 1):
            raise SegmentError(f"{path}: damaged: its slots are not a table")
        self.table.slots = <const uint64_t*>address_of(self.arrays[0])
        self.table.slot_mask = count - 1
        self.table.nodes = address_of(self.arrays[1])
        self.table.nodes_size = len(self.arrays[1])
        self.table.ancestor_depths = segment.head(Head).ancestor_depths


def write_name_table(path, bytes hash_key, dict nodes):
    """`nodes` maps each lower-case name, in wire form, to its (role, RRset) pairs."""
    cdef HashKey key
    cdef Name name
    cdef Digest digest
    cdef uint64_t ancestor_depths = 0, at
    cdef uint64_t slot_mask = (1ULL << <int>(2 * len(nodes)).bit_length()) - 1
    cdef int roles
    key_from_bytes(hash_key, &key)
    table = bytearray((slot_mask + 1) * 8)
    encoded = bytearray()
    cdef uint64_t* slots = <uint64_t*><char*>table
    for owner, rrsets in nodes.items():
        name_from_bytes(owner, &name)
        hash_name(&name, &key, 0)
        digest = name.digests[name.depth]
        at = digest.home & slot_mask
        while slots[at]:
            at = (at + 1) & slot_mask
        slots[at] = digest.mark >> 32 << 32 | <uint32_t>(len(encoded) + 1)
        roles = 0
        for role, _ in rrsets:
            roles |= <int>role
        if roles & ~<int>OWN:
            ancestor_depths |= depth_bit(name.depth)
        encoded.append(name.size)
        encoded += owner
        encoded += pack_node(roles, len(rrsets))
        for role, rrset in rrsets:
            encoded += pack_rrset(role, rrset.type, rrset.count, len(rrset.wire))
            encoded += rrset.wire
    write_segment(path, FORMAT, Head(ancestor_depths), (table, encoded), 2)
