# What is kept of a UDP query so that it can be answered later, and sending replies to UDP clients.

from libc.errno cimport EINTR, errno
from libc.stdint cimport uint8_t, uint16_t, uint64_t
from posix.uio cimport iovec

from shm.primitives.address cimport address_from
from shm.primitives.native cimport uint128_t
from workers cimport sockets
from workers.wire.frame cimport Path, client_at


cdef struct SocketAddresses:
    sockets.sockaddr_in6 peer
    uint64_t control[5]  # room for one in6_pktinfo, aligned


cdef union Way:
    SocketAddresses socket
    Path path  # of a query that came by AF_XDP


# Sends replies by AF_XDP as `send_replies` does by a socket. The name of each message is its Path.
cdef struct Outlet:
    int (*send)(void* loop, const sockets.mmsghdr* replies, int count) noexcept nogil
    void* loop


# Where a query's reply goes, and from which socket and address.
cdef struct Envelope:
    Way way
    const Outlet* outlet  # NULL unless the query came by AF_XDP
    uint64_t received
    int descriptor  # the socket
    uint8_t peer_size
    uint8_t control_size
    uint16_t packet_size  # of the query
    bint is_proxied
    uint128_t proxied  # the client that a PROXY header has named


cdef inline uint128_t address_of_peer(const sockets.sockaddr_in6* peer) noexcept nogil:
    """The peer of a Unix socket counts as 127.0.0.1."""
    if peer.sin6_family == sockets.AF_INET:
        return 0xFFFF00000000ULL | sockets.ntohl((<const sockets.sockaddr_in*>peer).sin_addr.s_addr)
    if peer.sin6_family == sockets.AF_INET6:
        return address_from(peer.sin6_addr.s6_addr)
    return 0xFFFF7F000001ULL


cdef inline uint128_t client_of(const Envelope* envelope) noexcept nogil:
    if envelope.outlet:
        return client_at(&envelope.way.path)
    return envelope.proxied if envelope.is_proxied else address_of_peer(&envelope.way.socket.peer)


cdef inline void address_reply(sockets.msghdr* header, Envelope* envelope, iovec* reply) noexcept nogil:
    header.msg_name, header.msg_namelen = &envelope.way, envelope.peer_size
    header.msg_control, header.msg_controllen = envelope.way.socket.control, envelope.control_size
    header.msg_iov, header.msg_iovlen, header.msg_flags = reply, 1, 0


cdef inline int send_replies(int descriptor, const Outlet* outlet, sockets.mmsghdr* replies, int count) noexcept nogil:
    """Send replies, and return how many the kernel would not take.

    This never waits, since replies to a neighbour that does not answer ARP can fill the send buffer.
    """
    cdef int done = 0, unsent = 0, sent
    if outlet:
        return outlet.send(outlet.loop, replies, count)
    while done < count:
        sent = sockets.sendmmsg(descriptor, replies + done, count - done, sockets.MSG_DONTWAIT)
        if sent > 0:
            done += sent
        elif errno != EINTR:  # the error concerns only the first message, such as one to port 0
            unsent += 1
            done += 1
    return unsent
