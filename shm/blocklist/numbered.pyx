"""Byte strings that are numbered as they come, and take little more memory than their bytes."""

from cpython.bytearray cimport PyByteArray_Resize
from libc.stdint cimport UINT32_MAX, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from shm.primitives.cursor cimport Cursor, cursor_over
from shm.primitives.name cimport is_same, key_from_bytes
from shm.primitives.siphash cimport SipState, sip_absorb, sip_absorb_bytes, sip_finish, sip_start


cdef class NumberedStrings:
    """Number 0 is one zero byte. A slot of the hash table has 32 bits of a string's hash, and then its number."""

    def __init__(self, bytes hash_key):
        key_from_bytes(hash_key, &self.key)
        self.text, self.starts, self.slots = bytearray(1), bytearray(4), bytearray(16)
        self.count = self.used = self.slot_mask = 1

    cdef uint32_t number(self, const uint8_t* data, size_t size) except 0:
        """Return the string's number. It gets the next one unless this has been called for it before."""
        cdef SipState state = sip_start(&self.key)
        sip_absorb(&state, size)
        sip_absorb_bytes(&state, data, size)
        if 2 * self.indexed >= self.slot_mask:
            self.grow()
        cdef uint64_t* slots = <uint64_t*><char*>self.slots
        cdef uint64_t mark = sip_finish(state).home >> 32, at = mark & self.slot_mask
        while slots[at]:
            if slots[at] >> 32 == mark and is_same(self.string(<uint32_t>slots[at]), data, size):
                return <uint32_t>slots[at]
            at = (at + 1) & self.slot_mask
        slots[at] = mark << 32 | self.append(data, size)
        self.indexed += 1
        return <uint32_t>slots[at]

    cdef uint32_t append(self, const uint8_t* data, size_t size) except 0:
        """Give the string the next number, without looking whether it has one."""
        if self.used + size > UINT32_MAX:
            raise OverflowError("the addresses in one list take more than the limit of 4 GiB")
        make_room(self.text, self.used + size)
        make_room(self.starts, 4 * self.count + 4)
        memcpy(<char*>self.text + self.used, data, size)
        (<uint32_t*><char*>self.starts)[self.count] = self.used
        self.used += size
        self.count += 1
        return self.count - 1

    cdef Cursor string(self, uint32_t number) noexcept:
        """The result is valid until a string is added."""
        cdef const uint32_t* starts = <const uint32_t*><char*>self.starts
        cdef size_t end = starts[number + 1] if number + 1 < self.count else self.used
        return cursor_over(<const uint8_t*><char*>self.text + starts[number], end - starts[number])

    cdef int grow(self) except -1:
        cdef size_t mask = 2 * self.slot_mask + 1, number, at
        cdef bytearray memory = bytearray(8 * (mask + 1))
        cdef const uint64_t* old = <const uint64_t*><char*>self.slots
        cdef uint64_t* slots = <uint64_t*><char*>memory
        for number in range(self.slot_mask + 1):
            if old[number]:
                at = old[number] >> 32 & mask
                while slots[at]:
                    at = (at + 1) & mask
                slots[at] = old[number]
        self.slots, self.slot_mask = memory, mask
        return 0

    cdef tuple arrays(self):
        """Return where each string begins, in 32 bits, and the strings."""
        return memoryview(self.starts)[:4 * self.count], memoryview(self.text)[:self.used]


cdef inline int make_room(bytearray memory, size_t size) except -1:
    return PyByteArray_Resize(memory, size + size // 2) if size > <size_t>len(memory) else 0
