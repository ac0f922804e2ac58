"""Asking over UDP, on connected sockets, so that the kernel picks a random port and checks each reply's sender.

A port for each query would be a large part of what a miss costs. So the queries that go to one upstream at nearly the
same time share a port, each with its own random id. A forger must still guess the port and the id of a given question.
A port takes no further query once it is SHARING old, has carried PORT_QUESTIONS, or has none unsettled, and it is given
up as soon as all are settled. The socket is then disconnected and kept, which costs less than making another; its next
connect picks a new random port.
"""

from libc.errno cimport EAGAIN, EINTR, EINVAL, EIO, EMSGSIZE, ENOBUFS, ENOMEM, errno
from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport calloc, free, malloc, realloc
from libc.string cimport memset
from posix.uio cimport iovec
from posix.unistd cimport close

from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take_u16
from workers cimport sockets
from workers.forwarding.answers cimport MAX_QUERY, write_query
from workers.forwarding.bursts cimport Burst, arrange, can_segment
from workers.forwarding.events cimport EPOLLIN, watch


cdef extern from "<sys/random.h>" nogil:
    ssize_t getrandom(void* buffer, size_t size, unsigned flags)


cdef extern from "<net/if.h>" nogil:
    unsigned if_nametoindex(const char* name)


cdef enum:
    SHARING = 2000000  # nanoseconds: far too short to find a port by scanning and then have a question sent on it
    MAX_IDLE = 64
    RECEIVE_BUFFER = 200000  # the kernel doubles it, and charges up to a page and a half for a datagram


cdef class Ports:
    """The UDP sockets to upstreams. Each is registered with the epoll descriptor `poller`."""

    def __init__(self, int poller):
        cdef int number
        self.poller, self.buffers = poller, <uint8_t*>malloc(REPLY_BATCH * MAX_REPLY)
        if not self.buffers:
            raise MemoryError
        for number in range(REPLY_BATCH):
            self.vectors[number] = iovec(self.buffers + number * MAX_REPLY, MAX_REPLY)
            self.headers[number].msg_hdr.msg_iov, self.headers[number].msg_hdr.msg_iovlen = &self.vectors[number], 1

    def __dealloc__(self):
        cdef int descriptor
        for descriptor in range(self.descriptors):
            if self.by_descriptor[descriptor]:
                close(descriptor)
                free(self.by_descriptor[descriptor])
        free(self.by_descriptor)
        free(self.buffers)

    cdef int random_id(self) noexcept nogil:
        """Return a message id from the kernel's random generator, or -1 with errno set."""
        if not self.ids_left:
            if getrandom(self.random_ids, sizeof(self.random_ids), 0) != sizeof(self.random_ids):
                return -1
            self.ids_left = RANDOM_IDS
        self.ids_left -= 1
        return self.random_ids[self.ids_left]

    cdef int add(self, Attempt* attempt, uint64_t now) noexcept nogil:
        """Put an attempt on a port, and give its query an id. Returns 0 or an errno. `flush` sends the query."""
        cdef Port* port = <Port*>attempt.upstream.port
        if port == NULL or port.error or port.carried == PORT_QUESTIONS or now - port.opened_at > SHARING:
            port = self.open(attempt.upstream, now)
            if port == NULL:
                return errno
        cdef int query_id = self.random_id()
        while query_id >= 0 and place_of(port, query_id) >= 0:  # also a settled query's id, whose reply may still come
            query_id = self.random_id()
        self.enlist(port)
        if query_id < 0:
            return errno
        attempt.port, attempt.place = port, port.carried
        port.ids[port.carried], port.attempts[port.carried] = query_id, attempt
        port.carried += 1
        port.unsettled += 1
        return 0

    cdef void settle(self, Attempt* attempt) noexcept nogil:
        """Take an attempt off its port. A reply to it is then ignored."""
        cdef Port* port = attempt.port
        port.attempts[attempt.place] = NULL
        port.unsettled -= 1
        if not port.unsettled:
            stop_sharing(port)
            self.enlist(port)

    cdef Attempt* flush(self) noexcept nogil:
        """Send the queries that were added, and give up the ports that are done.

        It stops at a port with an error, and returns one of its attempts. The caller must settle that and call again.
        """
        cdef Port* port
        cdef int place
        while self.listed:
            port = self.listed
            if not port.error:
                send_queries(port)
            for place in range(port.carried if port.error else 0):
                if port.attempts[place]:
                    return port.attempts[place]
            self.listed, port.is_listed = port.next, False
            if not port.unsettled:
                self.release(port)
        return NULL

    cdef Port* port_of(self, int descriptor) noexcept nogil:
        return self.by_descriptor[descriptor] if descriptor < self.descriptors else NULL

    cdef int receive(self, Port* port) noexcept nogil:
        """Read a batch of the port's datagrams for `match`, and return their number."""
        cdef int most = max(min(port.unsettled, <int>REPLY_BATCH), 1)
        cdef int count = sockets.recvmmsg(port.descriptor, self.headers, most, 0, NULL)
        if count < 0 and port.upstream and is_fatal(errno):  # such as an ICMP message that the port is unreachable
            port.error = errno
            self.enlist(port)
        return max(count, 0)

    cdef Attempt* match(self, Port* port, int number, Cursor* reply) noexcept nogil:
        """Point `reply` at a datagram of the batch, and return the unsettled attempt that has its id, or NULL."""
        cdef uint8_t* datagram = self.buffers + number * MAX_REPLY
        if self.headers[number].msg_hdr.msg_flags & sockets.MSG_TRUNC:  # too long for us, so it must come over TCP
            datagram[2] |= codes.FLAG_TC >> 8
        reply[0] = cursor_over(datagram, self.headers[number].msg_len)
        cdef Cursor header = reply[0]
        cdef int place = place_of(port, take_u16(&header))
        return port.attempts[place] if 0 <= place < port.sent else NULL

    cdef Port* open(self, UpstreamState* upstream, uint64_t now) noexcept nogil:
        """Return a socket that is connected to the upstream from a new port, or NULL with errno set."""
        cdef bint is_ipv6 = upstream.address.sin6_family != sockets.AF_INET
        cdef Port* port = self.idle[is_ipv6]
        if port:
            self.idle[is_ipv6] = port.next
            self.idle_count -= 1
        else:
            port = self.new_socket(is_ipv6)
            if port == NULL:
                return NULL
        port.upstream, port.opened_at, upstream.port = upstream, now, port
        if upstream.interface[0]:
            upstream.address.sin6_scope_id = if_nametoindex(upstream.interface)
        if upstream.interface[0] and not upstream.address.sin6_scope_id:
            port.error = errno
        elif sockets.connect(port.descriptor, <sockets.sockaddr*>&upstream.address, upstream.address_size) < 0:
            port.error = errno
        return port

    cdef Port* new_socket(self, bint is_ipv6) noexcept nogil:
        cdef int kind = sockets.SOCK_DGRAM | sockets.SOCK_NONBLOCK | sockets.SOCK_CLOEXEC, room = RECEIVE_BUFFER
        cdef int descriptor = sockets.socket(sockets.AF_INET6 if is_ipv6 else sockets.AF_INET, kind, 0)
        cdef Port** larger
        if descriptor < 0:
            return NULL
        if descriptor >= self.descriptors:
            larger = <Port**>realloc(self.by_descriptor, (2 * descriptor + 1) * sizeof(Port*))
            if larger:
                memset(larger + self.descriptors, 0, (2 * descriptor + 1 - self.descriptors) * sizeof(Port*))
                self.by_descriptor, self.descriptors = larger, 2 * descriptor + 1
        cdef Port* port = <Port*>calloc(1, sizeof(Port)) if descriptor < self.descriptors else NULL
        if port == NULL or watch(self.poller, descriptor, EPOLLIN) < 0:
            free(port)
            close(descriptor)  # this leaves errno as it is
            return NULL
        sockets.setsockopt(descriptor, sockets.SOL_SOCKET, sockets.SO_RCVBUF, &room, sizeof(room))
        port.can_segment = can_segment(descriptor)
        port.descriptor, port.is_ipv6, self.by_descriptor[descriptor] = descriptor, is_ipv6, port
        return port

    cdef void enlist(self, Port* port) noexcept nogil:
        if not port.is_listed:
            port.next, port.is_listed, self.listed = self.listed, True, port

    cdef void release(self, Port* port) noexcept nogil:
        """Give up the socket's port. The socket is kept, unless enough are idle or it has something unread."""
        cdef sockets.sockaddr_in6 nobody
        stop_sharing(port)
        port.upstream, port.error, port.carried, port.sent = NULL, 0, 0, 0
        memset(&nobody, 0, sizeof(nobody))
        if self.idle_count < MAX_IDLE and not sockets.connect(port.descriptor, <sockets.sockaddr*>&nobody, 16):
            if sockets.recv(port.descriptor, NULL, 0, 0) < 0 and errno == EAGAIN:
                port.next, self.idle[port.is_ipv6] = self.idle[port.is_ipv6], port
                self.idle_count += 1
                return
        self.by_descriptor[port.descriptor] = NULL
        close(port.descriptor)
        free(port)


cdef inline void stop_sharing(Port* port) noexcept nogil:
    if port.upstream.port == port:
        port.upstream.port = NULL


cdef inline int place_of(const Port* port, int query_id) noexcept nogil:
    cdef int place
    for place in range(port.carried):
        if port.ids[place] == query_id:
            return place
    return -1


cdef inline bint is_fatal(int error) noexcept nogil:
    """A shortage of buffers loses a datagram as the network might, and the query is repeated."""
    return error not in (EAGAIN, EINTR, ENOBUFS, ENOMEM)


cdef void send_queries(Port* port) noexcept nogil:
    """Send the port's unsent queries with one call, as long as nothing goes wrong."""
    cdef uint8_t room[PORT_QUESTIONS * MAX_QUERY]
    cdef uint8_t* query = room
    cdef iovec queries[PORT_QUESTIONS]
    cdef const Attempt* attempt
    cdef Burst burst
    cdef int place, count = 0, done = 0, sent
    for place in range(port.sent, port.carried):
        attempt = port.attempts[place]
        if attempt:
            queries[count] = iovec(query, write_query(attempt.miss, port.ids[place], attempt.edns, query))
            query += queries[count].iov_len
            count += 1
    port.sent = port.carried
    arrange(&burst, queries, count, port.can_segment and not port.upstream.refuses_segments)
    while done < burst.count and not port.error:
        sent = sockets.sendmmsg(port.descriptor, burst.headers + done, burst.count - done, 0)
        if sent < 0 and burst.headers[done].msg_hdr.msg_iovlen > 1 and errno in (EIO, EINVAL, EMSGSIZE):
            port.upstream.refuses_segments = True  # as over IPsec, or from a card that computes no checksums
            place = burst.headers[done].msg_hdr.msg_iov - queries
            arrange(&burst, queries + place, count - place, False)
            done = 0
            continue
        if sent < 0 and is_fatal(errno):
            port.error = errno
        done += max(sent, 1)
