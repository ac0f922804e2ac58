"""The name-table entries that a parser has made so far, with a hash table of their RRsets for finding repeats.

The table keeps only hashes. Their key is random, so a file cannot be made to collide.
"""

import os

from shm.names.entries import encode_heading

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_Resize
from libc.stdint cimport uint8_t, uint16_t
from libc.stdlib cimport calloc, free

from shm.names.entries cimport ENTRY_HEAD, Entry, put_entry
from shm.primitives.cursor cimport Cursor
from shm.primitives.name cimport key_from_bytes
from shm.primitives.native cimport prefer_huge_pages, prefetch
from shm.primitives.siphash cimport Digest, HashKey, SipState, sip_absorb, sip_absorb_bytes, sip_finish, sip_start
from shm.primitives.writer cimport Writer, writer_into


cdef HashKey KEY
key_from_bytes(os.urandom(16), &KEY)


cdef class EntryList:
    def __cinit__(self):
        self.packed, self.slot_mask = bytearray(), 3
        self.grow()

    def __dealloc__(self):
        free(self.slots)

    def begin_file(self, str label not None):
        """Say that the entries from here on come from this file."""
        self.packed[self.used:] = encode_heading(label)
        self.used = len(self.packed)

    def take(self):
        """Return the entries, and begin a new list."""
        PyByteArray_Resize(self.packed, self.used)
        packed, self.packed, self.used = self.packed, bytearray(), 0
        return packed

    cdef int append(self, const Entry* entry) except -1:
        cdef size_t size = ENTRY_HEAD + entry.owner_size + entry.size
        if self.used + size > <size_t>len(self.packed):
            PyByteArray_Resize(self.packed, self.used + self.used // 2 + size)
            prefer_huge_pages(PyByteArray_AS_STRING(self.packed), len(self.packed) + 1)
        cdef Writer writer = writer_into(<uint8_t*>PyByteArray_AS_STRING(self.packed) + self.used, size)
        put_entry(&writer, entry)
        self.used += size
        return 0

    cdef Digest hash_owner(self, Cursor owner) noexcept:
        """Return the digest of a name in lower case, and begin to fetch its slot."""
        cdef SipState state = sip_start(&KEY)
        sip_absorb_bytes(&state, owner.at, owner.left)
        cdef Digest digest = sip_finish(state)
        prefetch(&self.slots[digest.home & self.slot_mask])
        return digest

    cdef Digest hash_record(self, Digest owner, uint16_t rtype, Cursor rdata) noexcept:
        cdef SipState state = sip_start(&KEY)
        sip_absorb(&state, owner.mark)
        sip_absorb(&state, rdata.left << 16 | rtype)
        sip_absorb_bytes(&state, rdata.at, rdata.left)
        return sip_finish(state)

    cdef Seen* first_slot(self, Digest owner) except NULL:
        """Return where the search for an owner's RRsets begins. It ends at a free slot, which may be filled."""
        if 3 * self.slots_used > 2 * self.slot_mask:
            self.grow()
        return &self.slots[owner.home & self.slot_mask]

    cdef Seen* find_record(self, Digest record) noexcept:
        """Return the slot of a record that is not the first of its RRset, or the free one where it may go."""
        cdef Seen* slot = &self.slots[record.home & self.slot_mask]
        while slot.count and (slot.mark != record.mark or slot.type):
            slot = next_slot(self, slot)
        return slot

    cdef bint is_repeated(self, Seen* rrset, Digest owner, uint16_t rtype, Digest record) noexcept:
        """Return whether the RRset has this record. If not, it is noted, and the caller must raise the RRset's count.

        `rrset` is the slot that the search for it ended at.
        """
        if not rrset.count:
            rrset[0] = Seen(owner.mark, record.mark, owner.home, 0, 0, rtype, 0)
        elif rrset.first == record.mark or self.find_record(record).count:
            return True
        else:
            self.find_record(record)[0] = Seen(record.mark, 0, record.home, 0, 0, 0, 1)
        self.slots_used += 1
        return False

    cdef int grow(self) except -1:
        cdef size_t number, at, mask = 2 * self.slot_mask + 1
        cdef Seen* slots = <Seen*>calloc(mask + 1, sizeof(Seen))
        if slots == NULL:
            raise MemoryError
        prefer_huge_pages(slots, (mask + 1) * sizeof(Seen))
        for number in range(self.slot_mask + 1 if self.slots else 0):
            if self.slots[number].count:
                at = self.slots[number].home & mask
                while slots[at].count:
                    at = (at + 1) & mask
                slots[at] = self.slots[number]
        free(self.slots)
        self.slots, self.slot_mask = slots, mask
        return 0
