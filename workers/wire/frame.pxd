# Reading a UDP datagram from an Ethernet frame, and writing the frame of its reply.
#
# Checksums are summed in the machine's byte order, which gives the same bytes as the network's (RFC 1071).

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from shm.primitives.address cimport address_from
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16, take_u32
from shm.primitives.native cimport uint128_t
from shm.primitives.writer cimport Writer, put, put_u16, put_u32


cdef enum:
    MAX_LINK_HEADER = 22  # two addresses, two VLAN tags and the type
    MAX_HEADERS = 70  # with those of IPv6 and UDP
    MIN_FRAME = 60  # some drivers do not pad what they send without copying
    IPV4 = 0x0800
    IPV6 = 0x86DD
    VLAN = 0x8100
    OUTER_VLAN = 0x88A8
    UDP = 17
    HOP_LIMIT = 64


# The way by which a query came, and by which its reply goes back. It holds no pointers, so it can be kept.
cdef struct Path:
    uint8_t client[16]  # an IPv4 address uses the first four bytes
    uint8_t server[16]
    uint16_t client_port
    uint16_t server_port
    uint8_t link[MAX_LINK_HEADER]  # as it was received
    uint8_t tags
    uint8_t is_ipv6


cdef inline bint read_frame(Cursor* frame, Path* path) noexcept nogil:
    """Fill in `path`, and narrow `frame` to the datagram's payload. Returns False unless it is a whole, sound one."""
    cdef Cursor ahead = frame[0]
    cdef const uint8_t* link = take(&ahead, MAX_LINK_HEADER)  # any frame with a datagram is longer than this
    take(frame, 12)
    cdef uint16_t kind = take_u16(frame)
    path.tags = 0
    while (kind == VLAN or kind == OUTER_VLAN) and path.tags < 2:
        take(frame, 2)
        kind = take_u16(frame)
        path.tags += 1
    path.is_ipv6 = kind == IPV6
    if link == NULL or not (read_ipv6(frame, path) if path.is_ipv6 else kind == IPV4 and read_ipv4(frame, path)):
        return False
    memcpy(path.link, link, MAX_LINK_HEADER)
    return read_udp(frame, path)


cdef inline bint read_ipv4(Cursor* frame, Path* path) noexcept nogil:
    cdef const uint8_t* header = take(frame, 20)
    if header == NULL or header[0] != 0x45 or header[6] & 0x3F or header[7] or header[9] != UDP:
        return False
    memcpy(path.client, header + 12, 4)
    memcpy(path.server, header + 16, 4)
    return folded(sum_of(header, 20)) == 0xFFFF and narrow(frame, (header[2] << 8 | header[3]) - 20)


cdef inline bint read_ipv6(Cursor* frame, Path* path) noexcept nogil:
    cdef const uint8_t* header = take(frame, 40)
    if header == NULL or header[0] >> 4 != 6 or header[6] != UDP:
        return False
    memcpy(path.client, header + 8, 16)
    memcpy(path.server, header + 24, 16)
    return narrow(frame, header[4] << 8 | header[5])


cdef inline bint narrow(Cursor* frame, int size) noexcept nogil:
    """Cut off the frame's padding."""
    if size < 0 or <size_t>size > frame.left:
        return False
    frame.left = size
    return True


cdef inline bint read_udp(Cursor* frame, Path* path) noexcept nogil:
    cdef Cursor datagram = frame[0]
    path.client_port = take_u16(frame)
    path.server_port = take_u16(frame)
    cdef size_t size = take_u16(frame)
    cdef const uint8_t* checksum = take(frame, 2)
    if checksum == NULL or size != datagram.left:
        return False
    cdef uint64_t pseudo_header = pseudo_header_sum(path, size), given = sum_of(checksum, 2)
    if not given:
        return not path.is_ipv6  # only IPv4 may do without
    # A sender on the same machine, behind veth or virtio, sums the pseudo-header and leaves the rest to a card that
    # the frame never meets. The kernel knows that from a flag, which AF_XDP does not pass on.
    return folded(pseudo_header + sum_of(datagram.at, size)) == 0xFFFF or given == folded(pseudo_header)


cdef inline uint128_t client_at(const Path* path) noexcept nogil:
    if path.is_ipv6:
        return address_from(path.client)
    cdef Cursor address = cursor_over(path.client, 4)
    return 0xFFFF00000000ULL | take_u32(&address)


cdef inline void write_reply_frame(
    Writer* frame, const Path* path, const uint8_t* reply, size_t size, uint16_t identification
) noexcept nogil:
    cdef size_t room = frame.left
    cdef uint16_t length = 8 + size, checksum
    cdef uint64_t total = pseudo_header_sum(path, length) + sum_of(reply, size)
    cdef const uint8_t* padding = b"\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0"
    put(frame, &path.link[6], 6)
    put(frame, path.link, 6)
    if path.tags:
        put(frame, &path.link[12], 4 * path.tags)
    if path.is_ipv6:
        write_ipv6(frame, path, length)
    else:
        write_ipv4(frame, path, length, identification)
    put_u16(frame, path.server_port)
    put_u16(frame, path.client_port)
    put_u16(frame, length)
    checksum = ~folded(total + swapped(path.server_port) + swapped(path.client_port) + swapped(length))
    checksum = checksum or 0xFFFF  # zero would mean that there is none
    put(frame, <uint8_t*>&checksum, 2)
    put(frame, reply, size)
    if room - frame.left < MIN_FRAME and not frame.full:
        put(frame, padding, MIN_FRAME - (room - frame.left))


cdef inline void write_ipv4(Writer* frame, const Path* path, uint16_t length, uint16_t identification) noexcept nogil:
    """As from our sockets, the reply may be fragmented on its way."""
    cdef uint32_t fields = 0x4500 + 20 + length + identification + (HOP_LIMIT << 8 | UDP)
    cdef uint16_t checksum = ~folded(swapped(folded(fields)) + sum_of(path.client, 4) + sum_of(path.server, 4))
    put_u16(frame, IPV4)
    put_u16(frame, 0x4500)
    put_u16(frame, 20 + length)
    put_u16(frame, identification)
    put_u32(frame, HOP_LIMIT << 8 | UDP)
    put(frame, <uint8_t*>&checksum, 2)
    put(frame, path.server, 4)
    put(frame, path.client, 4)


cdef inline void write_ipv6(Writer* frame, const Path* path, uint16_t length) noexcept nogil:
    put_u16(frame, IPV6)
    put_u32(frame, 6 << 28)
    put_u16(frame, length)
    put_u16(frame, UDP << 8 | HOP_LIMIT)
    put(frame, path.server, 16)
    put(frame, path.client, 16)


cdef inline uint64_t pseudo_header_sum(const Path* path, uint16_t length) noexcept nogil:
    cdef uint64_t total = swapped(UDP) + swapped(length)
    if path.is_ipv6:
        return total + sum_of(path.client, 16) + sum_of(path.server, 16)
    return total + sum_of(path.client, 4) + sum_of(path.server, 4)


cdef inline uint64_t sum_of(const uint8_t* data, size_t size) noexcept nogil:
    """Return a number that `folded` makes into the one's complement sum of the data's 16-bit words."""
    cdef uint64_t total = 0, eight
    cdef uint32_t four
    cdef uint16_t two
    while size >= 8:
        memcpy(&eight, data, 8)
        total += (eight >> 32) + <uint32_t>eight
        data += 8
        size -= 8
    if size & 4:
        memcpy(&four, data, 4)
        total += four
        data += 4
    if size & 2:
        memcpy(&two, data, 2)
        total += two
        data += 2
    return total + data[0] if size & 1 else total


cdef inline uint16_t folded(uint64_t total) noexcept nogil:
    total = (total >> 32) + <uint32_t>total
    total = (total >> 16) + <uint16_t>total
    total = (total >> 16) + <uint16_t>total
    return (total >> 16) + total


cdef inline uint16_t swapped(uint16_t value) noexcept nogil:
    return value << 8 | value >> 8
