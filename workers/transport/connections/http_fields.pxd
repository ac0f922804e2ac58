from libc.stdint cimport uint8_t
from libc.string cimport memchr, strlen

from shm.primitives.cursor cimport Cursor, cursor_over, take


cdef extern from "<strings.h>" nogil:
    int strncasecmp(const char* one, const char* other, size_t size)


cdef enum FieldKind:
    METHOD  # the pseudo-fields of HTTP/2 come first
    SCHEME
    AUTHORITY
    PATH
    INVALID  # the name or the value is not allowed in any request
    OTHER
    ACCEPT
    CONTENT_TYPE
    CONTENT_LENGTH
    FORWARDED_FOR
    HOST
    EXPECT
    TE
    CONNECTION  # from here on, they are not allowed in HTTP/2
    TRANSFER_ENCODING
    OTHER_HOP


cdef FieldKind kind_of(bytes name) except *
cdef bint is_token(Cursor text) noexcept nogil
cdef bint is_field_value(Cursor text) noexcept nogil


cdef inline Cursor take_until(Cursor* text, uint8_t separator) noexcept nogil:
    """Return what comes before the next separator, or else all that is left. The separator is consumed."""
    cdef const uint8_t* found = <const uint8_t*>memchr(text.at, separator, text.left) if text.left else text.at
    cdef size_t size = found - text.at if found else text.left
    cdef Cursor part = cursor_over(take(text, size), size)
    if text.left:
        take(text, 1)
    return part


cdef inline bint has_byte(Cursor text, uint8_t wanted) noexcept nogil:
    return text.left and memchr(text.at, wanted, text.left) != NULL


cdef inline Cursor trimmed(Cursor text) noexcept nogil:
    while text.left and text.at[0] in b" \t":
        take(&text, 1)
    while text.left and text.at[text.left - 1] in b" \t":
        text.left -= 1
    return text


cdef inline bint is_word(Cursor text, const char* word) noexcept nogil:
    """Compare without regard to case. The word must not be empty."""
    return text.left == strlen(word) and strncasecmp(<const char*>text.at, word, text.left) == 0


cdef inline bint has_item(Cursor items, const char* word) noexcept nogil:
    """Whether a list with commas has this word, with or without parameters."""
    cdef Cursor item
    while items.left:
        item = take_until(&items, ord(","))
        if is_word(trimmed(take_until(&item, ord(";"))), word):
            return True
    return False
