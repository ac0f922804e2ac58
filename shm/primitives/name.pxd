# A domain name as every table looks it up: in lower case, with its labels found and its suffixes hashed.
#
# A suffix is named by its depth, the number of labels it has: in www.example.com, depth 2 is example.com.
# Labels are hashed from the root down, each padded with zeros to whole words, so one pass yields every suffix's digest.

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from shm.primitives.cursor cimport Cursor, cursor_over, fail, take, take_u8
from shm.primitives.siphash cimport Digest, HashKey, SipState, sip_absorb, sip_finish, sip_start


cdef enum:
    MAX_NAME = 255
    MAX_LABEL = 63
    MAX_DEPTH = 127


cdef struct Name:
    int size
    int depth
    uint8_t wire[MAX_NAME + 9]  # padded, since it is read in whole 8-byte words
    uint8_t starts[MAX_DEPTH + 1]  # where each label begins, from the left; the root's comes last
    Digest digests[MAX_DEPTH + 1]  # by depth; set only for the whole name and the depths given to hash_name


cdef inline uint64_t depth_bit(int depth) noexcept nogil:
    """Return the bit that stands for a depth in a mask of depths. Depths from 63 up share one bit.

    Each table keeps a mask of the depths at which it has entries. Suffixes at other depths are not hashed or probed.
    """
    return 1ULL << (depth if depth < 63 else 63)


cdef inline int suffix_start(const Name* name, int depth) noexcept nogil:
    return name.starts[name.depth - depth]


cdef inline uint64_t lower_word(uint64_t word) noexcept nogil:
    """Convert A-Z to lower case in eight bytes at once. Length bytes are below 'A', so they pass unchanged."""
    cdef uint64_t low_bits = word & 0x7F7F7F7F7F7F7F7FULL
    cdef uint64_t from_a = low_bits + 0x3F3F3F3F3F3F3F3FULL
    cdef uint64_t past_z = low_bits + 0x2525252525252525ULL
    return word | (from_a & ~past_z & ~word & 0x8080808080808080ULL) >> 2


cdef inline bint take_name(Cursor* cursor, Name* name) noexcept nogil:
    """Read an uncompressed name into `name`, in lower case. Returns False if it is malformed."""
    cdef const uint8_t* wire = cursor.at
    cdef int size = 0, depth = 0, length, at = 0
    cdef uint64_t word
    while True:
        name.starts[depth] = size
        length = take_u8(cursor)
        size += 1 + length
        if length == 0:
            break
        if length > MAX_LABEL or size >= MAX_NAME:
            fail(cursor)
            break
        take(cursor, length)
        depth += 1
    if cursor.failed:
        return False
    name.size = size
    name.depth = depth
    # Each word is stored once and whole, so that loading it again need not wait for several stores.
    while at + 8 <= size:
        memcpy(&word, wire + at, 8)
        word = lower_word(word)
        memcpy(name.wire + at, &word, 8)
        at += 8
    word = 0
    if at:
        memcpy(&word, wire + size - 8, 8)
        word = word >> 8 >> 8 * (7 + at - size)
    else:
        for length in range(size):
            word |= <uint64_t>wire[length] << 8 * length
    word = lower_word(word)
    memcpy(name.wire + at, &word, 8)
    memset(name.wire + at + 8, 0, 8)
    return True


cdef inline void hash_name(Name* name, const HashKey* key, uint64_t depths) noexcept nogil:
    """Set the digests of the whole name and of its suffixes at the depths in the mask `depths`."""
    cdef SipState state = sip_start(key)
    cdef const uint8_t* label
    cdef uint64_t word
    cdef int depth, left
    for depth in range(name.depth):
        if depths & depth_bit(depth):
            name.digests[depth] = sip_finish(state)
        label = name.wire + suffix_start(name, depth + 1)
        left = label[0] + 1
        while left > 0:
            memcpy(&word, label, 8)
            sip_absorb(&state, word if left >= 8 else word & ((1ULL << 8 * left) - 1))
            label += 8
            left -= 8
    name.digests[name.depth] = sip_finish(state)


cdef inline bint read_name(const uint8_t* wire, size_t size, Name* name) noexcept nogil:
    cdef Cursor cursor = cursor_over(wire, size)
    return take_name(&cursor, name)


cdef inline bint is_same(Cursor name, const uint8_t* other, size_t size) noexcept nogil:
    return name.left == size and memcmp(name.at, other, size) == 0


cdef inline bint is_at_or_below(Cursor name, Cursor ancestor) noexcept nogil:
    """Both names are in wire form, and in lower case."""
    while name.left > ancestor.left:
        take(&name, name.at[0] + 1)
    return is_same(name, ancestor.at, ancestor.left)


cdef inline int name_from_bytes(bytes wire, Name* name) except -1:
    cdef Cursor cursor = cursor_over(wire, len(wire))
    if not take_name(&cursor, name) or cursor.left:
        raise ValueError("not a name in wire form")
    return 0


cdef inline int key_from_bytes(bytes secret, HashKey* key) except -1:
    if len(secret) != sizeof(HashKey):
        raise ValueError("a hash key has 16 bytes")
    memcpy(key, <const char*>secret, sizeof(HashKey))
    return 0
