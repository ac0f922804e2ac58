"""Reads single values from a master file's tokens. A `read_` function returns -1 for a token that is not such a value.

A `put_` function writes the value's wire form. It returns False, or raises ValueError if it can say what is wrong.
"""

import string

from appliance.sources.zones.record_types import TYPES

from libc.stdint cimport UINT32_MAX, int64_t, int8_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset, strlen

from appliance.sources.characters cimport lower
from appliance.sources.zones.scanner cimport Token
from shm.primitives.name cimport MAX_LABEL, MAX_NAME
from shm.primitives.writer cimport Writer, put, put_u8


cdef enum:
    TYPE_SLOTS = 509
    LONGEST_TYPE = 10


cdef int8_t DIGITS[3][256]  # each byte's value in hex, base32hex and base64, or -1
cdef uint64_t TYPE_KEYS[TYPE_SLOTS]  # a hash table of the types' mnemonics
cdef uint16_t TYPE_NUMBERS[TYPE_SLOTS]


cdef int fill_tables() except -1:
    cdef Token token
    cdef uint64_t key
    memset(DIGITS, -1, sizeof(DIGITS))
    for value, digit in enumerate(string.digits + string.ascii_lowercase[:22]):
        for character in (ord(digit), ord(digit.upper())):
            DIGITS[0][character], DIGITS[1][character] = value if value < 16 else -1, value
    for value, digit in enumerate(string.ascii_uppercase + string.ascii_lowercase + string.digits + "+/"):
        DIGITS[2][ord(digit)] = value
    for name, (number, _) in TYPES.items():
        text = name.encode()
        token.text, token.size = text, len(text)
        key = type_key(&token)
        TYPE_NUMBERS[type_slot(key)] = number
        TYPE_KEYS[type_slot(key)] = key
    return 0


fill_tables()


cdef uint64_t type_key(const Token* token) noexcept:
    """Pack a mnemonic into six bits a character. Returns 0 for a token that cannot be one."""
    cdef uint64_t key = 0
    cdef size_t at
    cdef int digit
    if token.size > LONGEST_TYPE:
        return 0
    for at in range(token.size):
        digit = 1 if token.text[at] == c"-" else DIGITS[2][lower(token.text[at])]
        if digit < 0:
            return 0
        key = key << 6 | digit
    return key


cdef inline size_t type_slot(uint64_t key) noexcept:
    cdef size_t slot = key % TYPE_SLOTS
    while TYPE_KEYS[slot] and TYPE_KEYS[slot] != key:
        slot = (slot + 1) % TYPE_SLOTS
    return slot


cdef int read_type(const Token* token) noexcept:
    cdef size_t slot = type_slot(type_key(token))
    if TYPE_KEYS[slot]:
        return TYPE_NUMBERS[slot]
    return read_number(token, 4, 0xFFFF) if begins_with(token, b"type") else -1


cdef bint begins_with(const Token* token, const char* word) noexcept:
    """`word` is in lower case, and matches in any case."""
    cdef size_t at
    for at in range(strlen(word)):
        if at == token.size or lower(token.text[at]) != word[at]:
            return False
    return True


cdef bint is_word(const Token* token, const char* word) noexcept:
    return token.size == strlen(word) and not token.is_quoted and begins_with(token, word)


cdef int64_t read_number(const Token* token, size_t skipped, int64_t most) noexcept:
    """Read the digits that follow the first `skipped` characters."""
    cdef int64_t number = 0 if skipped < token.size else -1
    cdef size_t at
    for at in range(skipped, token.size):
        number = 10 * number + token.text[at] - c"0"
        if not c"0" <= token.text[at] <= c"9" or number > most:
            return -1
    return number


cdef int64_t read_period(const Token* token) noexcept:
    """Read seconds, or numbers with units as in 1h30m."""
    cdef int64_t total = 0, number = -1, unit
    cdef uint8_t character
    cdef size_t at
    for at in range(token.size):
        character = lower(token.text[at])
        if c"0" <= character <= c"9":
            number = 10 * max(number, 0) + character - c"0"
        else:
            unit = 604800 if character == c"w" else 86400 if character == c"d" else 3600 if character == c"h" else 0
            unit = 60 if character == c"m" else 1 if character == c"s" else unit
            if not unit or number < 0:
                return -1
            total, number = total + number * unit, -1
        if number > UINT32_MAX or total > UINT32_MAX:
            return -1
    return -1 if not token.size or number >= 0 and total else max(total, number)


cdef int64_t read_time(const Token* token) noexcept:
    """Read YYYYMMDDHHmmSS, or seconds since 1970 (RFC 4034 section 3.2)."""
    cdef int64_t digits = read_number(token, 0, 10LL ** 14 if token.size == 14 else UINT32_MAX)
    if token.size != 14 or digits < 0:
        return digits
    cdef int64_t year = digits // 10000000000LL, month = digits // 100000000 % 100, day = digits // 1000000 % 100
    cdef int64_t hour = digits // 10000 % 100, minute = digits // 100 % 100, second = digits % 100
    if not (year and 1 <= month <= 12 and hour < 24 and minute < 60 and second <= 60):
        return -1
    cdef int64_t first = days_until(year, month)
    if not 1 <= day <= days_until(year, month + 1) - first:
        return -1
    return (((first - days_until(1970, 1) + day - 1) * 24 + hour) * 3600 + minute * 60 + second) & UINT32_MAX


cdef inline int64_t days_until(int64_t year, int64_t month) noexcept:
    """Count the days up to a month, in years that begin with March so that the leap day comes last."""
    if month < 3:
        year, month = year - 1, month + 12
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * (month - 3) + 2) // 5


cdef inline int take_escape(const uint8_t** at, const uint8_t* end) except -1:
    """Decode what follows a backslash: three digits, or any other character."""
    cdef Token digits = Token(at[0], min(end - at[0], 3), 0, False, False)
    if digits.size and not c"0" <= digits.text[0] <= c"9":
        at[0] += 1
        return digits.text[0]
    cdef int value = read_number(&digits, 0, 255)
    if digits.size < 3 or value < 0:
        raise ValueError("a backslash goes before a character, or before three digits from 000 to 255")
    at[0] += 3
    return value


cdef int put_text(Writer* writer, const Token* token) except -1:
    cdef const uint8_t* at = token.text
    cdef const uint8_t* plain = at
    cdef const uint8_t* end = at + token.size
    while at < end:
        at += 1
        if at[-1] == c"\\":
            put(writer, plain, at - 1 - plain)
            put_u8(writer, take_escape(&at, end))
            plain = at
    put(writer, plain, end - plain)
    return 0


cdef int put_name(Writer* writer, const Token* token, bytes origin) except -1:
    """Write a name in the case in which it is given. One that does not end in a dot is relative to `origin`."""
    cdef uint8_t wire[MAX_NAME + 1]
    cdef const uint8_t* at = token.text
    cdef const uint8_t* end = at + token.size
    cdef size_t label = 0, size = 1
    if token.size == 1 and (at[0] == c"@" or at[0] == c"."):
        origin = origin if at[0] == c"@" else b"\0"
        put(writer, origin, len(origin))
        return 0
    while at < end and size <= MAX_NAME and size - label <= MAX_LABEL + 1:
        at += 1
        if at[-1] >= 0x80:
            return put_unicode_name(writer, token, origin)
        if at[-1] != c".":
            wire[size] = take_escape(&at, end) if at[-1] == c"\\" else at[-1]
        elif size == label + 1:
            raise ValueError("a name begins with a dot, or has two in a row; remove one")
        else:
            wire[label], label = size - label - 1, size
        size += 1
    wire[label] = size - label - 1
    if not token.size:
        raise ValueError("a name is empty")
    if wire[label] > MAX_LABEL or at < end or size + (len(origin) if wire[label] else 0) > MAX_NAME:
        raise ValueError("a name is too long; it may have 63 characters between dots, and 253 with the zone's name")
    put(writer, wire, size)
    put(writer, origin, len(origin) if wire[label] else 0)
    return 0


cdef int put_unicode_name(Writer* writer, const Token* token, bytes origin) except -1:
    from appliance.sources.zones.library_forms import unicode_name

    cdef bytes wire = unicode_name(token.text[:token.size], origin)
    put(writer, wire, len(wire))
    return 0


cdef bint put_encoded(Writer* writer, const Token* tokens, size_t count, int bits) noexcept:
    """Decode hex, base32hex without padding, or base64, whose digits have this many bits. Spaces may come anywhere."""
    cdef const int8_t* digits = DIGITS[bits - 4]
    cdef uint32_t value = 0
    cdef int held = 0, padding = 0
    cdef size_t number, at
    cdef uint8_t character
    for number in range(count):
        for at in range(tokens[number].size):
            character = tokens[number].text[at]
            if digits[character] >= 0 and not padding:
                value, held = value << bits | digits[character], held + bits
                if held >= 8:
                    held -= 8
                    put_u8(writer, value >> held)
            elif character == c"=" and bits == 6:
                padding += 2
            else:
                return False
    return held < bits and not value & ((1 << held) - 1) and padding == (held if bits == 6 else 0)


cdef bint put_types(Writer* writer, const Token* tokens, size_t count) noexcept:
    """Write a bitmap of types (RFC 4034 section 4.1.2)."""
    cdef uint8_t bitmaps[256][32]
    cdef uint8_t sizes[256]
    cdef size_t number
    cdef int rtype, window, last = -1
    memset(sizes, 0, sizeof(sizes))
    for number in range(count):
        rtype = read_type(&tokens[number])
        rtype = rtype if rtype >= 0 else read_number(&tokens[number], 0, 0xFFFF)
        if rtype < 0:
            return False
        window, rtype = rtype >> 8, rtype & 0xFF
        if not sizes[window]:
            memset(bitmaps[window], 0, 32)
        bitmaps[window][rtype >> 3] |= 0x80 >> (rtype & 7)
        sizes[window], last = max(sizes[window], <uint8_t>(rtype // 8 + 1)), max(last, window)
    for window in range(last + 1):
        if sizes[window]:
            put_u8(writer, window)
            put_u8(writer, sizes[window])
            put(writer, bitmaps[window], sizes[window])
    return True
