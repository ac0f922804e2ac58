"""Reads a master file's records: their owners, TTLs and types, and the fields of their data."""

from appliance.sources.zones.errors import data_fault, type_fault
from appliance.sources.zones.rare_records import rare_rdata
from appliance.sources.zones.record_types import MNEMONICS, TYPES

from libc.stdint cimport INT32_MAX, UINT32_MAX, int64_t, uint8_t, uint32_t

from appliance.sources.characters cimport lower, put_address
from appliance.sources.zones.rrsets cimport RRsets
from appliance.sources.zones.scanner cimport Scanner, Token
from appliance.sources.zones.values cimport (
    begins_with, is_word, put_encoded, put_name, put_text, put_types, read_number, read_period, read_time, read_type,
)
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take_u32
from shm.primitives.name cimport MAX_NAME
from shm.primitives.writer cimport Writer, put, put_u16, put_u32, put_u8, writer_into


cdef enum:
    MAX_RDATA = 65535
    MAX_STRING = 255


cdef dict FIELDS = {number: fields.encode() for number, fields in TYPES.values()}


cdef class RecordReader(Scanner):
    """Reads one file, or what one $GENERATE makes. A TTL of -1 is one that is not known yet."""

    cdef RRsets rrsets
    cdef public bytes origin
    cdef public int64_t default_ttl  # that of $TTL, or the SOA's minimum if nothing before it gave a TTL
    cdef public int64_t last_ttl  # the last one that a record gave, which counts while there is no default
    cdef public uint32_t only_line  # if it is not 0, all records are said to be on this line
    cdef readonly uint32_t reached_line  # that of the token that is being read
    cdef uint8_t owner_wire[MAX_NAME]
    cdef size_t owner_size
    cdef bint lowers_names, saw_capital
    cdef uint8_t rdata[MAX_RDATA]
    cdef uint8_t canonical[MAX_RDATA]

    def __init__(self, RRsets rrsets not None, bytes origin not None, bytes owner not None):
        super().__init__()
        self.rrsets, self.origin, self.default_ttl, self.last_ttl = rrsets, origin, -1, -1
        cdef Writer writer = writer_into(self.owner_wire, MAX_NAME)
        put(&writer, owner, len(owner))
        self.owner_size = MAX_NAME - writer.left

    @property
    def owner(self):
        """The last owner that was given, which an indented record has too."""
        return self.owner_wire[:self.owner_size]

    def next_directive(self):
        """Read records up to the next directive, and return its words. Returns None if more text is needed."""
        while self.take_record():
            if self.tokens[0].size and self.tokens[0].text[0] == c"$" and not self.is_indented and not self.only_line:
                return self.words()
            self.read_record()
        return None

    def name_from(self, bytes text not None):
        """Return the wire form of a name in a directive."""
        cdef Token token = Token(text, len(text), 0, False, False)
        cdef Writer writer = writer_into(self.rdata, MAX_NAME)
        put_name(&writer, &token, self.origin)
        return self.rdata[:MAX_NAME - writer.left]

    def ttl_from(self, bytes text not None):
        """Return the TTL in a directive, or -1 if it is none."""
        cdef Token token = Token(text, len(text), 0, False, False)
        return usable(read_period(&token))

    cdef int read_record(self) except -1:
        cdef Writer writer = writer_into(self.owner_wire, MAX_NAME)
        cdef size_t at = not self.is_indented
        cdef uint32_t line = self.only_line or self.record_line
        cdef int64_t ttl = -1
        cdef bint has_class = False
        cdef int rtype = -1
        if at:
            put_name(&writer, self.tokens, self.origin)
            self.owner_size = MAX_NAME - writer.left
        self.rrsets.set_owner(cursor_over(self.owner_wire, self.owner_size))
        while rtype < 0 and at < self.count:
            if ttl < 0 and read_period(&self.tokens[at]) >= 0:
                self.last_ttl = ttl = usable(read_period(&self.tokens[at]))
            elif not has_class and is_internet(&self.tokens[at]):
                has_class = True
            else:
                rtype = read_type(&self.tokens[at])
                if rtype < 0:
                    raise ValueError(type_fault(self.tokens[at].text[:self.tokens[at].size], self.is_indented))
            at += 1
        if rtype < 0:
            raise ValueError("the type and the data are missing; write a record as www A 192.0.2.1")
        if not self.rrsets.takes(rtype, line):
            return 0
        self.saw_capital = self.lowers_names = False
        cdef Cursor rdata = self.read_data(rtype, at, self.rdata), canonical = rdata, minimum
        if self.saw_capital:
            self.lowers_names = True
            canonical = self.read_data(rtype, at, self.canonical)
        if ttl < 0 and self.default_ttl < 0 and self.last_ttl < 0:
            if rtype != codes.TYPE_SOA:
                raise ValueError("it has no TTL; put $TTL 3600 at the top of the file")
            minimum = cursor_over(rdata.at + rdata.left - 4, 4)
            self.default_ttl = usable(take_u32(&minimum))
        ttl = ttl if ttl >= 0 else self.default_ttl if self.default_ttl >= 0 else self.last_ttl
        return self.rrsets.add(rtype, ttl, rdata, canonical, line)

    cdef Cursor read_data(self, int rtype, size_t first, uint8_t* room) except *:
        cdef Writer writer = writer_into(room, MAX_RDATA)
        cdef bytes fields = FIELDS.get(rtype), rare
        cdef bint is_generic = first < self.count and is_word(&self.tokens[first], b"\\#")
        if is_generic or not fields or not self.put_fields(&writer, fields, first):
            words = self.words()[first:]
            rare, writer = rare_rdata(rtype, words, self), writer_into(room, MAX_RDATA)
            if rare is None:
                raise ValueError(data_fault(rtype, words))
            put(&writer, rare, len(rare))
        if writer.full:
            raise ValueError(f"its data has more than the {<int>MAX_RDATA:,} bytes that a record can hold")
        return cursor_over(room, MAX_RDATA - writer.left)

    cdef bint put_fields(self, Writer* writer, const char* field, size_t at) except -1:
        """Write the tokens from `at` on as these fields. Returns False if they do not fit."""
        cdef size_t left
        while field[0]:
            left = self.count - at
            if field[0] == c"M":
                return put_types(writer, self.tokens + at, left)
            if not left:
                return False
            self.reached_line = self.tokens[at].line
            if field[0] in b"xDFB":
                return put_rest(writer, field[0], self.tokens + at, left)
            if not self.put_field(writer, field[0], &self.tokens[at]):
                return False
            at += 1
            field += field[0] != c"C" or at == self.count
        return at == self.count

    cdef bint put_field(self, Writer* writer, char field, const Token* token) except -1:
        cdef uint8_t* start = writer.at
        if field == c"n":
            put_name(writer, token, self.origin)
            while start < writer.at:
                self.saw_capital |= start[0] != lower(start[0])
                start[0] = lower(start[0]) if self.lowers_names else start[0]
                start += 1
        elif field in b"46":
            return put_address(writer, cursor_over(token.text, token.size), 4 if field == c"4" else 16)
        elif field == c"r":
            put_text(writer, token)
        elif field in b"cCkSH":
            return put_counted(writer, field, token)
        else:
            return put_number(writer, field, token)
        return True


cdef inline int64_t usable(int64_t ttl) noexcept:
    """A TTL with its top bit set counts as 0 (RFC 2181 section 8)."""
    return 0 if ttl > INT32_MAX else ttl


cdef inline bint is_internet(const Token* token) noexcept:
    return is_word(token, b"in") or begins_with(token, b"class") and read_number(token, 5, 1) == 1


cdef bint put_number(Writer* writer, char field, const Token* token) except -1:
    cdef int64_t most = 0xFF if field in b"bag" else 0xFFFF if field in b"sey" else UINT32_MAX, number
    number = read_period(token) if field == c"t" else read_time(token) if field == c"T" else read_number(token, 0, most)
    if number < 0 and field == c"y":
        number = read_type(token)
    elif number < 0 and field in b"age":
        number = MNEMONICS[chr(field)].get(token.text[:token.size].upper().decode("latin-1"), -1)
    if most == 0xFF:
        put_u8(writer, number)
    elif most == 0xFFFF:
        put_u16(writer, number)
    else:
        put_u32(writer, number)
    return number >= 0


cdef bint put_counted(Writer* writer, char field, const Token* token) except -1:
    """Write a field that comes after a byte with its length."""
    cdef Writer head = writer[0]
    put_u8(writer, 0)
    if field in b"cCk":
        put_text(writer, token)
    elif not (field == c"S" and is_word(token, b"-")) and not put_encoded(writer, token, 1, 4 if field == c"S" else 5):
        return False
    cdef Py_ssize_t size = writer.at - head.at - 1
    if size > MAX_STRING and field == c"C":
        raise ValueError('a string has more than 255 bytes; split it, as in "first part" "second part"')
    put_u8(&head, size)
    return size <= MAX_STRING and (field != c"k" or size > 0 and head.at[:size].isalnum())


cdef bint put_rest(Writer* writer, char field, const Token* tokens, size_t count) noexcept:
    cdef const uint8_t* start = writer.at
    if not put_encoded(writer, tokens, count, 6 if field == c"B" else 4) or writer.at == start:
        return False
    if field not in b"DF":
        return True
    cdef Py_ssize_t wanted = 20 if start[-1] == 1 else 32 if start[-1] == 2 else 48 * (start[-1] == 4 and field == c"D")
    return not wanted or writer.at - start == wanted
