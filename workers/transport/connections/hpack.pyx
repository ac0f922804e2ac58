"""Decoding HTTP/2's header blocks (RFC 7541). Responses are written as literals, so there is no encoder."""

cimport cython
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from shm.primitives.cursor cimport Cursor, cursor_over, fail, take, take_u8
from shm.primitives.writer cimport Writer, put_u8, writer_into
from workers.transport.connections.http_fields cimport INVALID, is_field_value, kind_of, trimmed


cdef enum:
    TABLE_SIZE = 4096  # the default, which we do not change
    LONGEST_TEXT = 65536  # a block is at most half as long, and no code has fewer than 5 bits
    SHORTEST_CODE = 5
    LONGEST_CODE = 30
    END_OF_STRING = 256

# Appendix A, with a plus for a space.
_STATIC_TABLE = b"""
    :authority :method=GET :method=POST :path=/ :path=/index.html :scheme=http :scheme=https :status=200
    :status=204 :status=206 :status=304 :status=400 :status=404 :status=500 accept-charset
    accept-encoding=gzip,+deflate accept-language accept-ranges accept access-control-allow-origin age allow
    authorization cache-control content-disposition content-encoding content-language content-length
    content-location content-range content-type cookie date etag expect expires from host if-match
    if-modified-since if-none-match if-range if-unmodified-since last-modified link location max-forwards
    proxy-authenticate proxy-authorization range referer refresh retry-after server set-cookie
    strict-transport-security transfer-encoding user-agent vary via www-authenticate
"""
# The length of each symbol's code in appendix B. The codes follow from them, as they rise by length and then by symbol.
_CODE_LENGTHS = bytes.fromhex(
    "0d171c1c1c1c1c1c1c181e1c1c1e1c1c1c1c1c1c1c1c1e1c1c1c1c1c1c1c1c1c060a0a0c0d06080b0a0a080b0806060605050506"
    "06060606060607080f060c0a0d06070707070707070707070707070707070707070707070807080d130d0e060f05060506050606"
    "060507070606060506070605050607070707070f0b0e0d1c14161414161616171617171717171817181816171817171717151617"
    "1617171816151416161717151716161815161717151516151716171714161616171616171a1a1413161716191a1a1a1b1b1a1819"
    "13151a1b1b1a1b1815151a1a1c1b1b1b14181415161515171616191918181a171a1b1a1a1b1b1b1b1b1c1b1b1b1b1b1a1e"
)

cdef uint16_t SYMBOLS[END_OF_STRING + 1]  # in the order of their codes
cdef uint32_t CODE_LIMITS[LONGEST_CODE + 1]  # for each length, the code after its last
cdef uint32_t SYMBOL_LIMITS[LONGEST_CODE + 1]  # likewise, the position in SYMBOLS


cdef int lay_out_codes() except -1:
    cdef uint32_t code = 0, position = 0
    cdef int length, symbol
    for length in range(1, LONGEST_CODE + 1):
        code <<= 1
        for symbol in range(END_OF_STRING + 1):
            if _CODE_LENGTHS[symbol] == length:
                SYMBOLS[position] = symbol
                code, position = code + 1, position + 1
        CODE_LIMITS[length], SYMBOL_LIMITS[length] = code, position
    return 0


@cython.final
@cython.freelist(8)
cdef class Field:
    pass


cdef Field new_field(bytes name, FieldKind kind, bytes value):
    cdef Field field = Field.__new__(Field)
    cdef Cursor text = cursor_over(value, len(value))
    field.name, field.name_kind, field.value = name, kind, value
    field.kind = kind if is_field_value(text) and trimmed(text).left == text.left else INVALID
    return field


cdef list static_fields():
    cdef list fields = []
    for word in _STATIC_TABLE.split():
        name, _, value = word.partition(b"=")
        fields.append(new_field(name, kind_of(name), value.replace(b"+", b" ")))
    return fields


lay_out_codes()
cdef list STATIC_FIELDS = static_fields()


@cython.final
cdef class FieldDecoder:
    def __cinit__(self):
        self.table, self.most_size = [], TABLE_SIZE

    def decode(self, bytes data not None):
        """Return a block's names and values, or None if it is malformed."""
        cdef Cursor block = cursor_over(data, len(data))
        cdef list fields = []
        while block.left:
            field = self.take_field(&block, not fields)
            if field is not None:
                fields.append((field.name, field.value))
        return None if block.failed else fields

    cdef Field take_field(self, Cursor* block, bint is_first):
        """Return the next field. Returns None after a change of the table's size, and if the block has failed."""
        cdef uint8_t first = take_u8(block)
        cdef size_t number = take_number(block, first, 7 if first & 0x80 else 6 if first & 0x40 else 4 + (first >> 5))
        cdef Field field
        cdef bytes name
        if first & 0x80:
            return self.entry(block, number)
        if first >> 5 == 1:
            if number > TABLE_SIZE or not is_first:
                fail(block)
            else:
                self.most_size = number
                self.shrink(number)
            return None
        field = self.entry(block, number) if number else None
        name = take_text(block) if field is None else field.name
        value = take_text(block)
        if block.failed:
            return None
        field = new_field(name, kind_of(name) if field is None else field.name_kind, value)
        if first & 0x40:
            self.table.append(field)
            self.size += size_of(field)
            self.shrink(self.most_size)
        return field

    cdef Field entry(self, Cursor* block, size_t index):
        cdef size_t static = len(STATIC_FIELDS), dynamic = len(self.table)
        if block.failed or not 0 < index <= static + dynamic:
            fail(block)
            return None
        return STATIC_FIELDS[index - 1] if index <= static else self.table[static + dynamic - index]

    cdef int shrink(self, size_t size) except -1:
        while self.size > size:
            self.size -= size_of(self.table.pop(0))
        return 0


cdef inline size_t take_number(Cursor* block, uint8_t first, int bits) noexcept nogil:
    """Read the rest of an integer that begins in the last `bits` bits of `first` (section 5.1)."""
    cdef size_t most = (1 << bits) - 1, number = first & most
    cdef uint8_t more = 0x80 if number == most else 0
    cdef int shift = 0
    while more & 0x80:
        if shift > 21:
            fail(block)
        more = take_u8(block)
        number += <size_t>(more & 0x7F) << shift
        shift += 7
    return number


cdef bytes take_text(Cursor* block):
    cdef uint8_t first = take_u8(block)
    cdef size_t size = take_number(block, first, 7)
    cdef Cursor text = cursor_over(take(block, size), size)
    cdef uint8_t decoded[LONGEST_TEXT]
    cdef Writer writer = writer_into(decoded, LONGEST_TEXT)
    if block.failed:
        return b""
    if not first & 0x80:
        return text.at[:size]
    if not decode_huffman(text, &writer):
        fail(block)
    return decoded[:writer.at - decoded]


cdef inline bint decode_huffman(Cursor text, Writer* writer) noexcept nogil:
    cdef uint64_t window = 0  # its last `bits` bits are still to be decoded, and the others are 0
    cdef int bits = 0, length, symbol
    while True:
        while bits < LONGEST_CODE and text.left:
            window, bits = window << 8 | take_u8(&text), bits + 8
        length = SHORTEST_CODE
        while length <= bits and window >> (bits - length) >= CODE_LIMITS[length]:
            length += 1
        if length > bits:  # what is left must be padding
            return bits < 8 and window + 1 == 1ULL << bits and not writer.full
        bits -= length
        symbol = SYMBOLS[SYMBOL_LIMITS[length] - (CODE_LIMITS[length] - (window >> bits))]
        if symbol == END_OF_STRING:
            return False
        put_u8(writer, symbol)
        window &= (1ULL << bits) - 1
