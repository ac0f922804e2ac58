"""Packs and sorts the rules of a routing table, and reads its common lines.

`route_rows.py` defines the format. This module takes only lines that are plainly right, and leaves all others to it.
"""

from cpython.bytearray cimport PyByteArray_Resize
from libc.stdint cimport uint8_t, uint16_t, uint32_t
from libc.stdlib cimport qsort
from libc.string cimport memchr, memcmp, memset

from appliance.sources.characters cimport put_address
from shm.primitives.cursor cimport Cursor, cursor_over
from shm.primitives.writer cimport Writer, put, put_u16, put_u32, put_u8, writer_into
from shm.routes.rules cimport PackedRule


cdef enum:
    PREFIX_BYTES = 18  # of a PackedRule


cdef class RouteList:
    cdef public dict spellings  # the number of each PoP that a line has named, by its text there
    cdef public bint takes_common_lines  # False while a line of two words may be a header, or mean something else
    cdef bytearray packed
    cdef size_t count

    def __init__(self):
        self.spellings, self.packed = {}, bytearray()

    def add(self, bytes address not None, uint8_t length, uint16_t pop, uint32_t document, uint32_t line):
        self.append(address.ljust(16, b"\0"), len(address), length, pop, document, line)

    def add_lines(self, bytes chunk not None, uint32_t number, uint32_t document, add_other):
        """Add the lines of a chunk that begins at line `number`. Calls `add_other(number, line)` for each rare one."""
        cdef const uint8_t* line = chunk
        cdef const uint8_t* chunk_end = line + len(chunk)
        cdef const uint8_t* end
        while line < chunk_end:
            end = <const uint8_t*>memchr(line, c"\n", chunk_end - line)
            end = end if end else chunk_end
            if not (self.takes_common_lines and self.add_line(line, end, document, number)):
                add_other(number, line[:end - line])
            line, number = end + 1, number + 1

    def finish(self):
        """Return the sorted rules without repeats, and the first two that give one prefix different PoPs, or None."""
        cdef PackedRule* rules = <PackedRule*><char*>self.packed
        cdef size_t number, kept = min(self.count, <size_t>1)
        for number in range(1, self.count):
            if compare(&rules[number - 1], &rules[number]) > 0:
                qsort(rules, self.count, sizeof(PackedRule), compare)
                break
        for number in range(1, self.count):
            if memcmp(&rules[kept - 1], &rules[number], PREFIX_BYTES):
                rules[kept] = rules[number]
                kept += 1
            elif memcmp(rules[kept - 1].pop, rules[number].pop, 2):
                return self.packed, bytes_of(&rules[kept - 1]) + bytes_of(&rules[number])
        PyByteArray_Resize(self.packed, kept * sizeof(PackedRule))
        return self.packed, None

    cdef bint add_line(self, const uint8_t* at, const uint8_t* end, uint32_t document, uint32_t line) except -1:
        """Add a line of a prefix and a PoP that has been named before. Returns False for any other."""
        cdef uint8_t address[16]
        cdef Writer writer = writer_into(address, sizeof(address))
        cdef Cursor prefix = take_word(&at, end), pop = take_word(&at, end)
        cdef const uint8_t* slash = <const uint8_t*>memchr(prefix.at, c"/", prefix.left)
        cdef int size = 16 if memchr(prefix.at, c":", prefix.left) else 4, length = 8 * size, byte
        memset(address, 0, sizeof(address))
        if slash:
            length, prefix.left = read_length(slash + 1, prefix.at + prefix.left), slash - prefix.at
        if take_word(&at, end).left or not 0 <= length <= 8 * size or not put_address(&writer, prefix, size):
            return False
        for byte in range(length // 8, size):  # is a host bit set?
            if address[byte] & (0xFF >> length % 8 if byte == length // 8 else 0xFF):
                return False
        number = self.spellings.get(pop.at[:pop.left])
        return number is not None and self.append(address, size, length, number, document, line)

    cdef bint append(
        self, const uint8_t* first, int size, int length, uint16_t pop, uint32_t document, uint32_t line
    ) except -1:
        if (self.count + 1) * sizeof(PackedRule) > <size_t>len(self.packed):
            PyByteArray_Resize(self.packed, (self.count + self.count // 2 + 1) * sizeof(PackedRule))
        cdef Writer writer = writer_into(<uint8_t*>(<PackedRule*><char*>self.packed + self.count), sizeof(PackedRule))
        put_u8(&writer, size)
        put(&writer, first, 16)
        put_u8(&writer, length)
        put_u16(&writer, pop)
        put_u32(&writer, document)
        put_u32(&writer, line)
        self.count += 1
        return True


cdef int compare(const void* one, const void* other) noexcept nogil:
    return memcmp(one, other, sizeof(PackedRule))


cdef bytes bytes_of(const PackedRule* rule):
    return (<const char*>rule)[:sizeof(PackedRule)]


cdef inline Cursor take_word(const uint8_t** at, const uint8_t* end) noexcept:
    """Return the next word, which is empty at the line's end or at a comment."""
    cdef const uint8_t* start = at[0]
    while start < end and start[0] in b" \t,;\"'":
        start += 1
    at[0] = start
    while at[0] < end and at[0][0] not in b" \t,;\"'#":
        at[0] += 1
    return cursor_over(start, at[0] - start)


cdef inline int read_length(const uint8_t* at, const uint8_t* end) noexcept:
    """Return the number that one to three digits spell, or -1."""
    cdef int length = 0 if 0 < end - at < 4 else -1
    while at < end and length >= 0:
        length = 10 * length + at[0] - c"0" if c"0" <= at[0] <= c"9" else -1
        at += 1
    return length
