from libc.stdint cimport uint16_t, uint32_t, uint64_t

from shm.names.entries cimport Entry
from shm.primitives.cursor cimport Cursor
from shm.primitives.siphash cimport Digest


# A slot of the hash table. All RRsets of an owner have the same `home` and `mark`, so one probe finds them all.
cdef struct Seen:
    uint64_t mark
    uint64_t first  # the mark of the RRset's first record
    uint32_t home
    uint32_t ttl
    uint32_t tally  # for the parser's own use
    uint16_t type  # 0 if the slot is for a record other than the first of its RRset
    uint16_t count  # 0 if the slot is free


cdef class EntryList:
    cdef bytearray packed
    cdef size_t used  # of `packed`
    cdef Seen* slots
    cdef size_t slot_mask, slots_used

    cdef int append(self, const Entry* entry) except -1
    cdef Digest hash_owner(self, Cursor owner) noexcept
    cdef Digest hash_record(self, Digest owner, uint16_t rtype, Cursor rdata) noexcept
    cdef Seen* first_slot(self, Digest owner) except NULL
    cdef Seen* find_record(self, Digest record) noexcept
    cdef bint is_repeated(self, Seen* rrset, Digest owner, uint16_t rtype, Digest record) noexcept
    cdef int grow(self) except -1


cdef inline Seen* next_slot(EntryList entries, Seen* slot) noexcept:
    return entries.slots + ((slot - entries.slots + 1) & entries.slot_mask)


cdef inline bint is_of(const Seen* slot, Digest owner) noexcept:
    return slot.mark == owner.mark and slot.type != 0
