"""A fast path for the kinds of line that nearly every blocklist consists of.

The Python parsers in this folder define the formats. This module handles only lines that are unambiguous, and leaves
all others to those parsers.
"""

import string

from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memchr, memcmp, memset

from appliance.sources.characters cimport put_address
from shm.blocklist.writer cimport FEW_RECORDS_BYTES, BlockIndexWriter
from shm.primitives.cursor cimport Cursor, cursor_over
from shm.primitives.name cimport MAX_LABEL, MAX_NAME, Name
from shm.primitives.writer cimport Writer, put_u16, writer_into


# Maps each byte that a label may contain to its lower case, and every other byte to 0.
cdef uint8_t LABEL_BYTES[256]
for character in string.ascii_letters + string.digits + "_-":
    LABEL_BYTES[ord(character)] = ord(character.lower())


def scan_common_lines(
    bytes chunk not None,
    size_t number,
    BlockIndexWriter index not None,
    tuple rules not None,
    bint hosts=True,
    bint dotted=False,
):
    """Add the common lines of `chunk` to `index`. Returns the other lines as (line number, line).

    `number` is the number of the chunk's first line. `rules` has the index's rule numbers for four forms of line: a
    plain name, *.x, ||x^ and address=/x/#. Lines of a form whose rule number is 0 are returned with the others.
    With `hosts`, a default sinkhole may come before the first two forms. With `dotted` too, any address may, and .x is
    read as *.x. The last form may have an address in place of the #.
    """
    cdef const uint8_t* line = chunk
    cdef const uint8_t* chunk_end = line + len(chunk)
    cdef const uint8_t* line_end
    cdef const uint8_t* start
    cdef const uint8_t* end
    cdef uint32_t plain, starred, adblock, dnsmasq, rule
    cdef Name name
    plain, starred, adblock, dnsmasq = rules
    others = []
    while line < chunk_end:
        line_end = <const uint8_t*>memchr(line, c"\n", chunk_end - line)
        if line_end == NULL:
            line_end = chunk_end
        start, end = line, line_end
        if skip(&start, end, b"||", 2):
            rule = adblock if cut(start, &end, b"^", 1) else 0
        elif skip(&start, end, b"address=/", 9):
            rule = dnsmasq if cut(start, &end, b"/#", 2) or cut(start, &end, b"/0.0.0.0", 8) else 0
        else:
            if hosts and not skip(&start, end, b"0.0.0.0 ", 8) and not skip(&start, end, b"127.0.0.1 ", 10):
                skip(&start, end, b"127.0.0.1\t", 10)
            rule = starred if skip(&start, end, b"*.", 2) or (dotted and skip(&start, end, b".", 1)) else plain
        if rule and read_plain_name(start, end, &name):
            index.add_name(&name, rule)
        elif line < line_end and line[0] != c"#":
            if not add_with_address(line, line_end, index, plain if hosts and dotted else 0, starred, dnsmasq):
                others.append((number, line[:line_end - line]))
        line = line_end + 1
        number += 1
    return others


cdef bint add_with_address(
    const uint8_t* start, const uint8_t* end, BlockIndexWriter index, uint32_t plain, uint32_t starred, uint32_t dnsmasq
) except -1:
    """Add a line that has one ordinary name and an address of its own, and return True. Otherwise add nothing."""
    cdef uint8_t record[18]
    cdef Writer writer = writer_into(record, sizeof(record))
    cdef const uint8_t* gap
    cdef Cursor address
    cdef uint32_t rule
    cdef Name name
    if skip(&start, end, b"address=/", 9):
        gap = <const uint8_t*>memchr(start, c"/", end - start)
        if not gap:
            return False
        rule, address, end = dnsmasq, cursor_over(gap + 1, end - gap - 1), gap
    else:
        address = cursor_over(start, 0)
        while start < end and start[0] not in b" \t":
            start, address.left = start + 1, address.left + 1
        while start < end and start[0] in b" \t":
            start += 1
        rule = starred if plain and (skip(&start, end, b"*.", 2) or skip(&start, end, b".", 1)) else plain
    if not (rule and read_plain_name(start, end, &name) and put_record(&writer, address)) or may_be_sinkhole(record):
        return False
    index.add_name(&name, index.with_addresses(rule, cursor_over(&record[0], writer.at - record)))
    return True


def add_common_row(bytes text not None, list cells not None, BlockIndexWriter index not None, uint32_t rule):
    """Add an ordinary name whose `cells` have an address or nothing each, and return True. Otherwise add nothing."""
    cdef uint8_t records[FEW_RECORDS_BYTES]
    cdef Writer writer = writer_into(records, sizeof(records))
    cdef const uint8_t* start = text
    cdef bytes cell
    cdef Name name
    for cell in cells:
        if cell and not put_record(&writer, cursor_over(cell, len(cell))):
            return False
    if writer.full or not read_plain_name(start, start + len(text), &name):
        return False
    cdef size_t size = writer.at - records
    index.add_name(&name, index.with_addresses(rule, cursor_over(&records[0], size)) if size else rule)
    return True


cdef inline bint put_record(Writer* writer, Cursor address) noexcept:
    """Write an address's size and bytes. Returns False if the text is not one."""
    cdef int size = 16 if memchr(address.at, c":", address.left) else 4
    put_u16(writer, size)
    return not memchr(address.at, 0, address.left) and put_address(writer, address, size)


cdef inline bint may_be_sinkhole(const uint8_t* record) noexcept:
    """Return whether the address is 0.0.0.0, 127.0.0.1, :: or ::1, on whose meaning the formats differ."""
    if record[1] == 4:
        return memcmp(record + 2, b"\0\0\0\0", 4) == 0 or memcmp(record + 2, b"\x7f\0\0\1", 4) == 0
    return memcmp(record + 2, b"\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0", 15) == 0 and record[17] < 2


cdef inline bint cut(const uint8_t* start, const uint8_t** end, const char* text, Py_ssize_t size) noexcept:
    """If the line ends with `text`, move `end` back before it and return True."""
    if end[0] - start < size or memcmp(end[0] - size, text, size):
        return False
    end[0] -= size
    return True


cdef inline bint skip(const uint8_t** at, const uint8_t* end, const char* text, Py_ssize_t size) noexcept:
    """If the line continues with `text`, move `at` past it and return True."""
    if end - at[0] < size or memcmp(at[0], text, size):
        return False
    at[0] += size
    return True


cdef inline bint read_plain_name(const uint8_t* text, const uint8_t* end, Name* name) noexcept:
    """Parse `text` into `name`, and return whether it is an ordinary name.

    An ordinary name has two or more labels. The last begins with a letter, but not with "local" as localhost does.
    """
    cdef int size = end - text, start = 0, at
    cdef const uint8_t* last
    if size > MAX_NAME - 4:  # a longer name could exceed the limit once *. is put before it
        return False
    name.depth = 0
    for at in range(size + 1):  # the wire form is the text moved one byte on, with lengths in place of the dots
        if at < size and text[at] != c".":
            name.wire[at + 1] = LABEL_BYTES[text[at]]
            if not name.wire[at + 1]:
                return False
        elif 0 < at - start <= MAX_LABEL:
            name.wire[start] = at - start
            name.starts[name.depth] = start
            name.depth += 1
            start = at + 1
        else:
            return False
    name.starts[name.depth] = start
    name.size = start + 1
    memset(name.wire + start, 0, 9)
    last = name.wire + name.starts[name.depth - 1] + 1
    return name.depth > 1 and last[0] >= c"a" and memcmp(last, b"local", 5) != 0
