"""How messages are laid out on a connection. HTTP's two versions are subclasses."""

from libc.stdint cimport uint32_t

from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16
from shm.primitives.writer cimport Writer, put, put_u16
from workers.transport.connections.buffer cimport commit, room_for


cdef class Framing:
    """Each message follows its 16-bit length (RFC 1035 section 4.2.2). The owner must set `output`."""

    cdef bint take_query(self, Cursor* input, Request* request) except -1:
        """Consume input up to the end of the next query, and return True if there is one.

        `request` comes with the connection's client and id. It returns False too if the output has ENOUGH_OUTPUT.
        """
        cdef Cursor rest = input[0]
        cdef size_t size = take_u16(&rest)
        request.packet = cursor_over(take(&rest, size), size)
        if rest.failed:
            return False
        input[0] = rest
        return True

    cdef int put_reply(self, uint32_t stream, Cursor reply) except -1:
        """Write a request's reply, which is empty if the request was no query."""
        cdef Writer writer
        if reply.left:
            writer = room_for(self.output, 2 + reply.left)
            put_u16(&writer, reply.left)
            put(&writer, reply.at, reply.left)
            commit(self.output, &writer)
            self.has_progress = True
        return 0

    cdef bint expects_more(self) noexcept:
        """Whether an exchange with the client is under way, although all its input may have been consumed."""
        return False

    cdef int announce_end(self) except -1:
        """Ask the client to take its next queries to a new connection."""
        return 0

    cdef int say_goodbye(self) except -1:
        """Tell the client which requests were taken, and take no later ones."""
        return 0
