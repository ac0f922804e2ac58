from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp

from shm.names.entries cimport Entry
from shm.names.table cimport HOST
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor


cdef enum Origin:
    ADDED  # the piece is no part of a base table's input
    KEPT
    REMOVED


cdef struct Piece:
    const uint8_t* data
    uint32_t start  # its position
    uint32_t size
    uint32_t rank  # its place in the order of the input
    Origin origin


cdef enum RunKind:
    ENTRIES = 1  # the entries from the position on, for as long as they have the same owner
    POINTER = 2  # the PTR record of the host at the position
    NAME = 3  # no records; it only says that its owner has a node


# Some of one owner's records. An owner's runs form a linked list, newest first. The index stores this struct.
cdef struct Run:
    uint32_t position
    uint32_t previous  # the number of the owner's previous run plus one, or 0 for none
    int32_t below  # in an owner's newest run: how many names below it, in a zone, have records
    uint8_t kind
    uint8_t followed_by  # the kind of the owner's next run, or 0 if this is the newest
    uint8_t is_reverse  # the owner derives from the reverse name of the entry's address, and not from its owner
    uint8_t cut  # the owner is that name without this many bytes at its left


# One record of an owner.
cdef struct Item:
    Entry entry
    uint64_t order  # its piece's rank, and then its position; a PTR has those of its host
    Origin origin


cdef class Inputs:
    cdef list held
    cdef Piece* pieces  # sorted by position
    cdef size_t count, recent
    cdef uint32_t default_ttl
    cdef Item* items  # the result of `gather`
    cdef size_t item_room

    cdef int add(self, const uint8_t* data, size_t size, uint32_t rank, Origin origin) except -1
    cdef const Piece* piece_at(self, uint32_t position) noexcept nogil
    cdef Cursor owner_of(self, const Run* run, uint8_t* room) noexcept nogil
    cdef Py_ssize_t gather(self, const Run* runs, uint32_t newest, Cursor owner) except -1 nogil


cdef inline bint has_pointer(const Entry* entry) noexcept nogil:
    """Return whether the entry gets a PTR: it is a host's address other than 0.0.0.0 or ::."""
    cdef const char* unspecified = b"\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0"
    cdef int size = 4 if entry.type == codes.TYPE_A else 16 if entry.type == codes.TYPE_AAAA else -1
    return entry.role == HOST and entry.size == size and memcmp(entry.rdata, unspecified, size) != 0
