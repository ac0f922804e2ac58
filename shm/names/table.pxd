from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from shm.primitives.cursor cimport Cursor
from shm.primitives.name cimport Name, depth_bit
from shm.primitives.native cimport prefetch
from shm.primitives.records cimport Records


# What an RRset means to the node that holds it. Each role is one bit.
cpdef enum Role:
    OWN = 1  # a zone's records for the node's own name
    STAR = 2  # a zone's wildcard directly below the name, which matches as RFC 4592 says
    HOST = 4  # a host's or a route's records for the node's own name
    HOSTS_BELOW = 8  # a host's or a route's wildcard, which matches names at any depth below
    ZONE = 16  # the name is a zone's apex, and this is its SOA
    OPEN_ZONE = 32  # the same, for a zone whose unknown names fall through
    CUT = 64  # the NS records of a delegation
    REDIRECT = 128  # a DNAME
    PATTERNS = 256  # the reverse zones whose apex is the name or one label below it
    GENERATOR = 512  # the reverse zones' patterns that generate names below the name
    HASHED = 1024  # an NSEC3 record and its signatures, which do not make their owner exist (RFC 5155 section 7.2.8)
    PARENT = 2048  # at a zone's apex, the NSEC record and the signatures that the zone above has there
    UNAVAILABLE = 4096  # the name is the apex of a zone that has never been read, or whose copy has expired


cpdef enum Pseudo:
    # Internal record types. They reuse numbers that no query can look up: 0, OPT, TKEY and TSIG.
    NOTHING = 0  # marks that the name exists in this role, without any record
    ROUTE = 41  # the RDATA is a route's number
    PATTERN = 249  # shm/names/reverse.pxd describes the RDATA
    ZONE_ID = 250  # the RDATA is the 64-bit id under which the zone's serial is stored


cdef enum:
    FILTER_BYTES = 512
    APEX = ZONE | OPEN_ZONE
    GONE = 0x8000  # the `roles` of an overlay's node for a name that no longer exists


cdef struct Table:
    const uint64_t* slots
    uint64_t slot_mask
    const uint8_t* nodes
    size_t nodes_size
    uint64_t ancestor_depths  # a mask of the depths that may have nodes that affect the names below them
    const uint8_t* ancestor_filter  # a bit for each such node, so that most ancestors need no probe
    uint64_t zone_depths  # a mask of the depths that may have a zone's apex or a reverse zone's record
    const Table* base  # the table that this one is an overlay of, or NULL
    const uint32_t* hidden  # the offsets of the base's nodes that it replaces, in order
    size_t hidden_count


cdef struct Node:
    uint16_t roles  # of all its RRsets together
    uint16_t rrset_count
    Cursor rrsets


cdef inline size_t filter_bit(uint64_t mark) noexcept nogil:
    return mark % (8 * FILTER_BYTES)


cdef inline bint may_matter_below(const Table* table, const Name* name, int depth) noexcept nogil:
    """Return whether a node at the suffix of this depth may affect the names below it. Only False is certain."""
    if not table.ancestor_depths & depth_bit(depth):
        return False
    cdef size_t bit = filter_bit(name.digests[depth].mark)
    return table.ancestor_filter[bit >> 3] >> (bit & 7) & 1


cdef bint prefetch_node(const Table* table, const Name* name) noexcept nogil
cdef bint find_node(const Table* table, const Name* name, int depth, Node* node) noexcept nogil
cdef Records find_rrset(const Node* node, uint16_t roles, uint16_t rtype) noexcept nogil
cdef Records find_signatures(const Node* node, uint16_t roles, uint16_t covered) noexcept nogil


cdef inline void prefetch_slot(const Table* table, const Name* name) noexcept nogil:
    while table:
        prefetch(table.slots + (name.digests[name.depth].home & table.slot_mask))
        table = table.base


cdef class NameTable:
    cdef Table table
    cdef list arrays
    cdef readonly NameTable base
    cdef bytearray summaries  # which subtree.pyx makes

    cdef int use(self, list arrays, NameTable base) except -1
