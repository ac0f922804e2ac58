"""The syntax of header fields, which both versions of HTTP share (RFC 9110 section 5)."""

from libc.stdint cimport uint8_t

from shm.primitives.cursor cimport Cursor, cursor_over, take_u8

cdef dict KINDS = {
    b":method": METHOD, b":scheme": SCHEME, b":authority": AUTHORITY, b":path": PATH, b"accept": ACCEPT,
    b"content-type": CONTENT_TYPE, b"content-length": CONTENT_LENGTH, b"x-forwarded-for": FORWARDED_FOR, b"host": HOST,
    b"expect": EXPECT, b"te": TE, b"connection": CONNECTION, b"transfer-encoding": TRANSFER_ENCODING,
    b"keep-alive": OTHER_HOP, b"proxy-connection": OTHER_HOP, b"upgrade": OTHER_HOP,
}


cdef FieldKind kind_of(bytes name) except *:
    """A name must be in lower case."""
    kind = KINDS.get(name)
    if kind is not None:
        return kind
    return OTHER if is_token(cursor_over(name, len(name))) and name == name.lower() else INVALID


cdef bint is_token(Cursor text) noexcept nogil:
    cdef bint is_empty = text.left == 0
    cdef uint8_t character
    while text.left:
        character = take_u8(&text)
        if not 32 < character < 127 or character in b'"(),/:;<=>?@[\\]{}':
            return False
    return not is_empty


cdef bint is_field_value(Cursor text) noexcept nogil:
    return not (has_byte(text, 0) or has_byte(text, 10) or has_byte(text, 13))
