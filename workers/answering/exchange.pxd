from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

from shm.native cimport swap_bytes, uint128_t
from workers.wire.query cimport Query
from workers.wire.reply cimport Reply


# How an answer came about. Counters read the stage; `explain` reads all of it.
cdef struct Reason:
    int stage
    int matched_depth  # the suffix of the question that matched; -1 for none
    bint covers_subdomains  # the match was a wildcard or a suffix rule
    int zone_depth  # -1 outside every zone
    int list_number  # -1 for none


cdef enum Stage:
    STAGE_DROPPED
    STAGE_INVALID
    STAGE_UNSUPPORTED  # a class other than IN, or a transfer
    STAGE_LOCAL
    STAGE_ZONE
    STAGE_UNTRUSTED
    STAGE_BLOCKED
    STAGE_UNKNOWN


# One query on its way through the engine.
cdef struct Exchange:
    # Given by the transport.
    const uint8_t* packet
    size_t packet_size
    uint128_t client  # IPv4 is mapped into IPv6
    bint stream
    uint8_t* buffer  # with room for MAX_MESSAGE bytes on a stream, else for EDNS_UDP_SIZE
    # Given back: the size of the reply in `buffer`, or 0 for none.
    size_t reply_size
    Reason reason
    # The engine's own.
    int parse_result
    Reply reply
    Query query


cdef inline uint128_t address_from(const uint8_t* ipv6) noexcept nogil:
    cdef uint64_t halves[2]
    memcpy(halves, ipv6, 16)
    return <uint128_t>swap_bytes(halves[0]) << 64 | swap_bytes(halves[1])


cdef inline uint128_t address_from_bytes(bytes ipv6) except? 0:
    if len(ipv6) != 16:
        raise ValueError("an address has 16 bytes")
    return address_from(ipv6)
