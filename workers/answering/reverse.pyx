"""Answers from reverse zones' patterns: generates the name for an address, and finds the address for such a name."""

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from shm.names.reverse cimport (
    ARPA_DEPTH, FULL_FORM, IPV6_REVERSE_SIZE, SHORT_FORM, Pattern, label_value, put_decimal, take_decimal, unit_bits,
    write_reverse_name,
)
from shm.names.table cimport GENERATOR, PATTERN, Node, find_node, find_rrset
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16, take_u64, take_u8
from shm.primitives.name cimport MAX_NAME, Name, depth_bit, hash_name, read_name, suffix_start
from shm.primitives.records cimport Records
from shm.primitives.writer cimport Writer, put, put_u16, put_u8, writer_into
from workers.answering.exchange cimport Context, Exchange
from workers.answering.lookup cimport Lookup, look_up_name
from workers.answering.view cimport Generation
from workers.wire.reply cimport ANSWER, put_records


cdef extern from "<arpa/inet.h>" nogil:
    enum:
        AF_INET6
    int inet_pton(int family, const char* text, void* address)


cdef int read_address(const Name* name, const Lookup* found, uint8_t* address) noexcept nogil:
    """Parse a reverse name into `address`, which has room for 16 bytes. Returns COMPLETE, PARTIAL or INVALID."""
    cdef int bits = unit_bits(name), units = 32 if bits == 4 else 4, count = 0, depth, value
    memset(address, 0, 16)
    for depth in range(ARPA_DEPTH + 1, name.depth + 1):
        if found.classless and depth == found.pattern_apex:
            continue
        value = label_value(name, depth, bits)
        if value < 0 or count == units:
            return INVALID
        address[count * bits // 8] |= value << 4 if bits == 4 and count % 2 == 0 else value
        count += 1
    if count == units and found.classless and not found.pattern.first <= address[3] <= found.pattern.last:
        return INVALID
    return COMPLETE if count == units else PARTIAL


cdef void look_up_address(
    const Generation* generation, const uint8_t* address, int size, Lookup* found
) noexcept nogil:
    """Look up the address's usual reverse name. A wildcard does not count as its holder."""
    cdef uint8_t wire[IPV6_REVERSE_SIZE]
    cdef Name name
    read_name(wire, write_reverse_name(wire, address, size), &name)
    hash_name(&name, &generation.key, generation.suffix_depths)
    look_up_name(&generation.names, &name, codes.TYPE_PTR, found)
    if found.holder.depth != name.depth:
        found.holder.depth = -1


cdef void put_pointer(
    const Context* context, Exchange* exchange, const Lookup* found, const uint8_t* address
) noexcept nogil:
    """Write the PTR record for an address in a reverse zone."""
    cdef uint8_t room[POINTER_ROOM]
    cdef Records records = find_pointers(context.generation, found, address, room)
    put_records(&exchange.reply, ANSWER, exchange.subject_offset, &records)


cdef Records find_pointers(
    const Generation* generation, const Lookup* found, const uint8_t* address, uint8_t* room
) noexcept nogil:
    """Return the PTR records for an address in a reverse zone. A generated one is written to `room`."""
    cdef Lookup usual
    cdef Records records
    if found.classless:  # overrides, hosts and smaller zones are stored under the usual reverse name
        look_up_address(generation, address, 4, &usual)
        if usual.holder.depth >= 0:
            records = find_rrset(&usual.holder.node, usual.roles, codes.TYPE_PTR)
            if records.count and records.type == codes.TYPE_PTR:
                return records
        if usual.pattern_apex >= 0:
            found = &usual
    cdef size_t size = write_name(&found.pattern, address, room + 2)
    cdef Writer length = writer_into(room, 2)
    put_u16(&length, size)
    return Records(room, NULL, 2 + size, found.pattern.ttl, 1, codes.TYPE_PTR)


cdef size_t generated_name(
    const Generation* generation, const uint8_t* address, int size, uint8_t* wire
) noexcept nogil:
    """Write the name that its reverse zone's pattern gives an address. Returns its size, or 0 if it is in no zone.

    The result is the same even if an override or a host supplies the address's PTR.
    """
    cdef Lookup found
    look_up_address(generation, address, size, &found)
    return write_name(&found.pattern, address, wire) if found.pattern_apex >= 0 else 0


cdef size_t write_name(const Pattern* pattern, const uint8_t* address, uint8_t* wire) noexcept nogil:
    """Expand the pattern for an address into `wire`, which has room for MAX_NAME bytes. Returns the name's size."""
    cdef Writer writer = writer_into(wire, MAX_NAME), label = writer
    cdef size_t at
    cdef uint8_t piece
    cdef bint ends_label
    for at in range(pattern.head_size + 1 if pattern.head_size else 0):
        piece = pattern.head[at] if at < pattern.head_size else c"."
        if writer.at == label.at:
            put_u8(&writer, 0)
        if piece == c".":
            put_u8(&label, writer.at - label.at - 1)
            label = writer
        elif piece == FULL_FORM:
            put_groups(&writer, address, 0, 8, True)
        elif piece == SHORT_FORM:
            ends_label = at + 1 == pattern.head_size or pattern.head[at + 1] == c"."
            put_short(&writer, address, writer.at == label.at + 1, ends_label)
        elif 1 <= piece <= 4:
            put_decimal(&writer, address[piece - 1])
        else:
            put_u8(&writer, piece)
    put(&writer, pattern.suffix, pattern.suffix_size)
    return writer.at - wire


cdef inline void put_groups(Writer* writer, const uint8_t* address, int start, int end, bint padded) noexcept nogil:
    """Write the IPv6 address's 16-bit groups from `start` up to `end` in hex, separated by dashes."""
    cdef const char* digits = b"0123456789abcdef"
    cdef int group, value, shift
    for group in range(start, end):
        value = address[2 * group] << 8 | address[2 * group + 1]
        if group > start:
            put_u8(writer, c"-")
        for shift in range(12, -1, -4):
            if padded or value >> shift or not shift:
                put_u8(writer, digits[value >> shift & 15])


cdef inline void put_short(Writer* writer, const uint8_t* address, bint begins_label, bint ends_label) noexcept nogil:
    """Write an IPv6 address in its short form, with dashes in place of colons.

    As in RFC 5952, the first of the longest runs of two or more zero groups is left out. A 0 is added where the label
    would otherwise begin or end with a dash.
    """
    cdef int start = 0, longest = 1, run = 0, group
    for group in range(8):
        run = 0 if address[2 * group] or address[2 * group + 1] else run + 1
        if run > longest:
            start, longest = group + 1 - run, run
    if longest == 1:
        put_groups(writer, address, 0, 8, False)
        return
    if start == 0 and begins_label:
        put_u8(writer, c"0")
    put_groups(writer, address, 0, start, False)
    put(writer, b"--", 2)
    put_groups(writer, address, start + longest, 8, False)
    if start + longest == 8 and ends_label:
        put_u8(writer, c"0")


cdef int find_generated(
    const Generation* generation, const Name* name, uint64_t depths, Records* records, uint8_t* room
) noexcept nogil:
    """Put into `records` the addresses for which a pattern generates this name, with their RDATA in `room`.

    Returns COMPLETE if there are any, PARTIAL if the name may be an ancestor of generated names, or else INVALID. If
    patterns of several organisations generate the name, only the organisation with the oldest pattern counts.
    """
    cdef Writer writer = writer_into(room, GENERATED_ROOM)
    cdef uint8_t address[16]
    cdef uint64_t organisation, owner = 0
    cdef int form = INVALID, depth, labels, size
    cdef Cursor cursor, record
    cdef Records generators
    cdef Lookup found
    cdef const uint8_t* base
    cdef Node node
    records[0] = Records(room, NULL, 0, 0x7FFFFFFF, 0, 0)
    for depth in range(name.depth - 1, -1, -1):
        if not depths & depth_bit(depth) or not find_node(&generation.names, name, depth, &node):
            continue
        generators = find_rrset(&node, GENERATOR, PATTERN)
        cursor = cursor_over(generators.data, generators.size if generators.count else 0)
        while cursor.left and writer.left >= 18:
            size = take_u16(&cursor)
            record = cursor_over(take(&cursor, size), size)
            if cursor.failed:
                break
            labels = take_u8(&record)
            organisation = take_u64(&record)
            size = take_u8(&record)
            base = take(&record, size)
            if record.failed or size > 16 or labels < name.depth - depth:
                continue
            if labels > name.depth - depth:
                form = PARTIAL
                continue
            memset(address, 0, 16)
            memcpy(address, base, size)
            if records.count and (organisation != owner or not owner or records.size != records.count * (size + 2U)):
                continue
            if read_head(record, name, depth, address) and generates_name(generation, address, size, name, &found):
                put_u16(&writer, size)
                put(&writer, address, size)
                owner, records.type = organisation, codes.TYPE_A if size == 4 else codes.TYPE_AAAA
                records.count, records.size = records.count + 1, records.size + 2 + size
                records.ttl = min(records.ttl, found.pattern.ttl)
    return COMPLETE if records.count else form


cdef inline bint generates_name(
    const Generation* generation, const uint8_t* address, int size, const Name* name, Lookup* found
) noexcept nogil:
    """Return whether the most specific reverse zone of the address generates exactly this name for it."""
    cdef uint8_t wire[MAX_NAME]
    look_up_address(generation, address, size, found)
    if found.pattern_apex < 0 or write_name(&found.pattern, address, wire) != <size_t>name.size:
        return False
    return memcmp(wire, name.wire, name.size) == 0


cdef bint read_head(Cursor head, const Name* name, int depth, uint8_t* address) noexcept nogil:
    """Match the labels to the left of the suffix at `depth` against a pattern's head. Returns False on a mismatch.

    The parts of the address that the placeholders stand for are written to `address`.
    """
    cdef uint8_t dotted[MAX_NAME]
    cdef int size = suffix_start(name, depth), label, value
    cdef uint8_t piece
    memcpy(dotted, name.wire, size)
    for label in range(name.depth - depth):
        dotted[name.starts[label]] = c"."
    cdef Cursor text = cursor_over(dotted + 1, size - 1)
    while head.left:
        piece = take_u8(&head)
        if 1 <= piece <= 4:
            value = take_decimal(&text)
            if value < 0:
                return False
            address[piece - 1] = value
        elif piece == FULL_FORM or piece == SHORT_FORM:  # the head's only placeholder, so the rest of it is literal
            if not read_ipv6(&text, text.left - head.left, address):
                return False
        elif take_u8(&text) != piece:
            return False
    return not text.left and not text.failed


cdef inline bint read_ipv6(Cursor* text, size_t size, uint8_t* address) noexcept nogil:
    cdef char written[40]
    cdef const uint8_t* dashed = take(text, size)
    cdef size_t at
    if text.failed or size >= sizeof(written):
        return False
    for at in range(size):
        written[at] = c":" if dashed[at] == c"-" else dashed[at]
    written[size] = 0
    return inet_pton(AF_INET6, written, address) == 1
