"""The difference between two name tables, and how to undo it."""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp

from shm.names.table cimport FILTER_BYTES, GONE, NameTable, Node, Table, find_node
from shm.names.walk cimport Walk, skip_rrsets, step, take_node, walk_layer, walk_table
from shm.primitives.cursor cimport Cursor, cursor_over
from shm.primitives.name cimport Name, hash_name, is_at_or_below, key_from_bytes, read_name
from shm.primitives.native cimport address_of
from shm.primitives.siphash cimport HashKey


def changed_nodes(NameTable old not None, NameTable new not None, bytes hash_key not None, size_t most=-1):
    """Return the nodes of `old` that differ in `new`, encoded and by owner, or None if there are more than `most`.

    A name that only `new` has gets a node that is GONE. If the tables have one base, only their overlays are read.
    """
    cdef Comparison comparison = Comparison(hash_key, most)
    cdef bint share_base = (old.base or old) is (new.base or new)
    if old.base or not share_base:
        comparison.add(walk_layer(&old.table, &old.table) if share_base else walk_table(&old.table), &new.table, True)
    if new.base or not share_base:
        comparison.add(walk_layer(&new.table, &new.table) if share_base else walk_table(&new.table), &old.table, False)
    return None if comparison.is_too_long else comparison.nodes


def with_nodes(NameTable table not None, bytes hash_key not None, list encoded not None):
    """Return a table in which other nodes replace those of `table`, and the owners of those nodes.

    Each of `encoded` is some nodes. Of an owner's nodes the first counts. The result can be searched, but not walked.
    """
    cdef Cursor cursor, owner
    cdef const uint8_t* start
    cdef Node node
    nodes = {}
    for each in encoded:
        cursor = cursor_over(each, len(each))
        start = cursor.at
        while take_node(&cursor, &owner, &node):
            nodes.setdefault(owner.at[:owner.left], start[:cursor.at - start])
            start = cursor.at
    cdef NameTable overlay = NameTable.__new__(NameTable)
    arrays = slots_for(nodes, hash_key), b"".join(nodes.values()), FILTER_BYTES * b"\xff", b""
    overlay.use(list(map(memoryview, arrays)), table)
    overlay.table.ancestor_depths = overlay.table.zone_depths = ~0ULL
    return overlay, list(nodes)


def bearing_on(NameTable old not None, NameTable new not None, bytes hash_key, list owners, bytes apex, uint16_t roles):
    """Return those of the owners that are at or below `apex`, and those that have one of `roles` in either table."""
    cdef HashKey key
    cdef Name name
    cdef Node node
    cdef uint16_t held
    key_from_bytes(hash_key, &key)
    inside, special = [], []
    for owner in owners:
        if read_name(owner, len(owner), &name):
            hash_name(&name, &key, 0)
            held = node.roles if find_node(&old.table, &name, name.depth, &node) else 0
            held |= node.roles if find_node(&new.table, &name, name.depth, &node) else 0
            if held & roles:
                special.append(owner)
            if is_at_or_below(cursor_over(&name.wire[0], name.size), cursor_over(apex, len(apex))):
                inside.append(owner)
    return inside, special


cdef bytearray slots_for(dict nodes, bytes hash_key):
    cdef uint64_t mask = (1ULL << <int>(2 * len(nodes)).bit_length()) - 1, at
    cdef bytearray memory = bytearray(8 * (mask + 1))
    cdef uint64_t* slots = <uint64_t*>address_of(memoryview(memory))
    cdef uint32_t offset = 0
    cdef HashKey key
    cdef Name name
    key_from_bytes(hash_key, &key)
    for owner, node in nodes.items():
        if read_name(owner, len(owner), &name):
            hash_name(&name, &key, 0)
            at = name.digests[name.depth].home & mask
            while slots[at]:
                at = (at + 1) & mask
            slots[at] = name.digests[name.depth].mark >> 32 << 32 | offset + 1
        offset += len(node)
    return memory


cdef class Comparison:
    cdef HashKey key
    cdef dict nodes
    cdef size_t most
    cdef bint is_too_long

    def __init__(self, bytes hash_key, size_t most):
        key_from_bytes(hash_key, &self.key)
        self.nodes, self.most = {}, most

    cdef int add(self, Walk walk, const Table* other, bint is_old) except -1:
        """Note each node of the walk that `other` has not, or has with other records. `is_old` is about the walk."""
        cdef Cursor own, theirs, earlier
        cdef Name name
        cdef Node node
        with nogil:
            while not self.is_too_long and step(&walk):
                if not read_name(walk.owner.at, walk.owner.left, &name):
                    continue
                hash_name(&name, &self.key, 0)
                own = body_of(&walk.node)
                theirs = body_of(&node) if find_node(other, &name, name.depth, &node) else gone()
                if own.left != theirs.left or memcmp(own.at, theirs.at, own.left):
                    earlier = own if is_old else theirs
                    with gil:
                        owner = walk.owner.at[:walk.owner.left]
                        self.nodes[owner] = b"%c%b%b" % (len(owner), owner, earlier.at[:earlier.left])
                        self.is_too_long = <size_t>len(self.nodes) > self.most
        return 0


cdef uint8_t GONE_BODY[4]
GONE_BODY[:] = [GONE >> 8, GONE & 0xFF, 0, 0]


cdef inline Cursor gone() noexcept nogil:
    return cursor_over(&GONE_BODY[0], sizeof(GONE_BODY))


cdef inline Cursor body_of(const Node* node) noexcept nogil:
    """Return all of an encoded node that follows its name."""
    cdef Cursor end = node.rrsets
    skip_rrsets(&end, node.rrset_count)
    return gone() if end.failed else cursor_over(node.rrsets.at - 4, end.at - node.rrsets.at + 4)
