# The header of version 2 of the PROXY protocol, with which a load balancer says whose connection or datagram follows.

from libc.stdint cimport uint8_t
from libc.string cimport memcmp

from shm.primitives.address cimport address_in
from shm.primitives.cursor cimport Cursor, take, take_u16, take_u8
from shm.primitives.native cimport uint128_t


cdef enum HeaderState:
    WHOLE
    INCOMPLETE
    MALFORMED


cdef enum:
    LONGEST_PROXY_HEADER = 4096  # the format allows more, but those of real proxies have a few hundred bytes at most


cdef inline HeaderState take_proxy_header(Cursor* data, uint128_t* client) noexcept nogil:
    """Consume a whole header, and set `client` to its source. The extensions at its end are passed over.

    A header that has no IP addresses, such as that of the proxy's own health check, leaves `client` as it is.
    """
    cdef Cursor cursor = data[0]
    if data.left and memcmp(data.at, b"\r\n\r\n\0\r\nQUIT\n", min(data.left, <size_t>12)):
        return MALFORMED
    take(&cursor, 12)
    cdef int command = take_u8(&cursor), protocol = take_u8(&cursor)
    cdef size_t size = take_u16(&cursor)
    if cursor.failed:
        return INCOMPLETE
    if command not in (0x20, 0x21) or 16 + size > LONGEST_PROXY_HEADER:
        return MALFORMED
    if command == 0x20:  # LOCAL, for which the protocol is to be ignored
        protocol = 0
    cdef size_t address_size = 4 if protocol >> 4 == 1 else 16 if protocol >> 4 == 2 else 0
    if protocol >> 4 > 3 or protocol & 15 > 2 or address_size and size < 2 * address_size + 4:
        return MALFORMED
    cdef const uint8_t* addresses = take(&cursor, size)
    if cursor.failed:
        return INCOMPLETE
    if address_size:
        client[0] = address_in(addresses, address_size)
    data[0] = cursor
    return WHOLE
