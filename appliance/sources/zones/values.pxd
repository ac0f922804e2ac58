from libc.stdint cimport int64_t

from appliance.sources.zones.scanner cimport Token
from shm.primitives.writer cimport Writer


cdef int64_t read_number(const Token* token, size_t skipped, int64_t most) noexcept
cdef int64_t read_period(const Token* token) noexcept
cdef int64_t read_time(const Token* token) noexcept
cdef int read_type(const Token* token) noexcept
cdef bint begins_with(const Token* token, const char* word) noexcept
cdef bint is_word(const Token* token, const char* word) noexcept
cdef int put_name(Writer* writer, const Token* token, bytes origin) except -1
cdef int put_text(Writer* writer, const Token* token) except -1
cdef bint put_encoded(Writer* writer, const Token* tokens, size_t count, int bits) noexcept
cdef bint put_types(Writer* writer, const Token* tokens, size_t count) noexcept
