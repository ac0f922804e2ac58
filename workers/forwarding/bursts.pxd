# Arranges the queries for one socket into the messages of a sendmmsg call.
#
# In a large burst, queries of the same size go as one message, which the kernel or the network card cuts into a
# datagram for each (UDP_SEGMENT). They then pass through the network stack once, which is most of what sending costs.

from libc.stdint cimport uint16_t, uint64_t
from libc.string cimport memcpy, memset
from posix.uio cimport iovec

from workers cimport sockets


cdef enum:
    MAX_BURST = 64  # also the most segments that older kernels take in one message
    LARGE_BURST = 8  # a smaller one gains little, and a capture on a quiet machine should show plain datagrams
    SOL_UDP = 17
    UDP_SEGMENT = 103


cdef struct Burst:
    int count
    sockets.mmsghdr headers[MAX_BURST]
    uint64_t controls[MAX_BURST][3]  # room for one 16-bit option each, aligned


cdef inline bint can_segment(int descriptor) noexcept nogil:
    """A kernel before 4.18 would ignore the option in a message, and send the queries as one datagram."""
    cdef int size = 0
    return sockets.setsockopt(descriptor, SOL_UDP, UDP_SEGMENT, &size, sizeof(size)) == 0


cdef inline void sort_by_size(iovec* queries, int count) noexcept nogil:
    """Put the longest first."""
    cdef int number, place
    cdef iovec query
    for number in range(1, count):
        query, place = queries[number], number
        while place and queries[place - 1].iov_len < query.iov_len:
            queries[place] = queries[place - 1]
            place -= 1
        queries[place] = query


cdef inline void arrange(Burst* burst, iovec* queries, int count, bint may_segment) noexcept nogil:
    """Fill in the burst's messages, which point into `queries`. That is sorted if they are segmented."""
    cdef sockets.msghdr* message
    cdef sockets.cmsghdr* control
    cdef int first = 0, end
    cdef uint16_t size
    may_segment = may_segment and count >= LARGE_BURST
    if may_segment:
        sort_by_size(queries, count)
    burst.count = 0
    while first < count:
        message, size, end = &burst.headers[burst.count].msg_hdr, queries[first].iov_len, first + 1
        while may_segment and end < count and queries[end - 1].iov_len == size:  # the last segment may be shorter
            end += 1
        memset(message, 0, sizeof(sockets.msghdr))
        message.msg_iov, message.msg_iovlen = queries + first, end - first
        if end - first > 1:
            control = <sockets.cmsghdr*>burst.controls[burst.count]
            control.cmsg_len, control.cmsg_level, control.cmsg_type = sockets.CMSG_LEN(2), SOL_UDP, UDP_SEGMENT
            memcpy(sockets.CMSG_DATA(control), &size, 2)
            message.msg_control, message.msg_controllen = control, control.cmsg_len
        burst.count += 1
        first = end
