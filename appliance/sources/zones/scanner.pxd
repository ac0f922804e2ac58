from libc.stdint cimport uint8_t, uint32_t


# A word of a master file, or the inside of a quoted string. Its escapes are not yet decoded.
cdef struct Token:
    const uint8_t* text
    uint32_t size
    uint32_t line
    bint is_quoted
    bint is_joined  # no space comes before it, as in alpn="h2"


cdef class Scanner:
    cdef bytes text
    cdef const uint8_t* start  # of the current record
    cdef const uint8_t* at
    cdef const uint8_t* end
    cdef uint32_t line  # the one that `at` is on
    cdef readonly uint32_t record_line
    cdef readonly bint is_indented
    cdef Token* tokens  # those of the current record
    cdef size_t count, room
    cdef str unfinished  # what the text that is left lacks

    cdef bint take_record(self) except -1
    cdef int add_token(self, const uint8_t* text, const uint8_t* end, bint is_quoted, bint is_joined) except -1
    cdef bint put_off(self, str unfinished) except -1
