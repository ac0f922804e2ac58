# SipHash-1-3 with 128 bits of output, over whole 8-byte words. A state can be finished and then absorb more.

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy


cdef struct HashKey:
    uint64_t k0, k1


cdef struct Digest:
    uint64_t home  # says where in a table to look
    uint64_t mark  # says what to look for there


cdef struct SipState:
    uint64_t v0, v1, v2, v3
    uint64_t size


cdef inline uint64_t rotate(uint64_t word, int bits) noexcept nogil:
    return word << bits | word >> (64 - bits)


cdef inline void sip_round(SipState* s) noexcept nogil:
    s.v0 += s.v1
    s.v2 += s.v3
    s.v1 = rotate(s.v1, 13) ^ s.v0
    s.v3 = rotate(s.v3, 16) ^ s.v2
    s.v0 = rotate(s.v0, 32) + s.v3
    s.v2 += s.v1
    s.v1 = rotate(s.v1, 17) ^ s.v2
    s.v3 = rotate(s.v3, 21) ^ s.v0
    s.v2 = rotate(s.v2, 32)


cdef inline SipState sip_start(const HashKey* key) noexcept nogil:
    cdef SipState s
    s.v0 = key.k0 ^ 0x736F6D6570736575ULL
    s.v1 = key.k1 ^ 0x646F72616E646F6DULL ^ 0xEE
    s.v2 = key.k0 ^ 0x6C7967656E657261ULL
    s.v3 = key.k1 ^ 0x7465646279746573ULL
    s.size = 0
    return s


cdef inline void sip_absorb(SipState* s, uint64_t word) noexcept nogil:
    s.v3 ^= word
    sip_round(s)
    s.v0 ^= word
    s.size += 8


cdef inline void sip_absorb_bytes(SipState* s, const uint8_t* data, size_t size) noexcept nogil:
    """Absorb bytes, padded with zeros to whole words."""
    cdef uint64_t word
    while size >= 8:
        memcpy(&word, data, 8)
        sip_absorb(s, word)
        data, size = data + 8, size - 8
    if size:
        word = 0
        memcpy(&word, data, size)
        sip_absorb(s, word)


cdef inline uint64_t sip_squeeze(SipState* s) noexcept nogil:
    sip_round(s)
    sip_round(s)
    sip_round(s)
    return s.v0 ^ s.v1 ^ s.v2 ^ s.v3


cdef inline Digest sip_finish(SipState s) noexcept nogil:
    cdef Digest digest
    sip_absorb(&s, s.size << 56)
    s.v2 ^= 0xEE
    digest.home = sip_squeeze(&s)
    s.v1 ^= 0xDD
    digest.mark = sip_squeeze(&s)
    return digest
