"""A TCP connection to an upstream, with or without TLS.

It uses a plain non-blocking socket and memory BIOs, so that a batch of queries is sent without a trio task's turn.
"""

import contextlib
import fcntl
import socket
import ssl
import sys
import termios

import trio

_READ_SIZE = 65536
_MAX_RECORD = 16384  # a read of this size leaves nothing in OpenSSL's own buffer


class Channel:
    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock
        self.tls: ssl.SSLObject | None = None
        self.unsent = bytearray()  # what the kernel has had no room for yet
        self.has_ended = False  # the server has closed its side
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._sent_since_read = 0
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    async def start_tls(self, context: ssl.SSLContext, name: str, session: ssl.SSLSession | None) -> None:
        self.tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=name, session=session)
        while True:
            with contextlib.suppress(ssl.SSLWantReadError):
                self.tls.do_handshake()
                return  # our last flight goes out with the first queries
            self.send(b"")
            await self.drain()
            await trio.lowlevel.wait_readable(self.socket)
            self._incoming.write(self._read())
            if self.has_ended:
                raise OSError("it closed the connection during the TLS handshake")

    def send(self, data: bytes) -> None:
        """Send as much as the kernel takes, and leave the rest in `unsent`."""
        if self.tls:
            if data:
                self.tls.write(data)
            data = self._outgoing.read()
        self.unsent += data
        if self.unsent:
            with contextlib.suppress(BlockingIOError):
                sent = self.socket.send(self.unsent)
                self._sent_since_read += sent
                del self.unsent[:sent]

    async def drain(self) -> None:
        while self.unsent:
            await trio.lowlevel.wait_writable(self.socket)
            self.send(b"")

    def receive(self) -> bytes:
        """Return what has arrived, which may be nothing."""
        data = self._read()
        if not self.tls:
            return data
        self._incoming.write(data)
        parts = []
        try:
            while self._incoming.pending:
                parts.append(self.tls.read(_MAX_RECORD))
                if not parts[-1]:  # its close_notify
                    self.has_ended = True
                    break
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self.has_ended = True
        return b"".join(parts)

    def acknowledge(self) -> None:
        """Acknowledge now what was read. A server that uses Nagle's algorithm holds back further replies until then."""
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def is_unacknowledged(self) -> bool:
        """Return whether something was sent since the last read, and the server's kernel has confirmed none of it."""
        queued = int.from_bytes(fcntl.ioctl(self.socket, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
        return 0 < self._sent_since_read <= queued

    def close(self) -> None:
        if self.tls:
            with contextlib.suppress(OSError):  # it writes our close_notify, and then wants the server's
                self.tls.unwrap()
            with contextlib.suppress(OSError):
                self.send(b"")
        trio.lowlevel.notify_closing(self.socket)
        self.socket.close()

    def _read(self) -> bytes:
        try:
            data = self.socket.recv(_READ_SIZE)
        except BlockingIOError:
            return b""
        self._sent_since_read, self.has_ended = 0, self.has_ended or not data
        return data
