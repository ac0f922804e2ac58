"""DNS over TCP (RFC 7766)."""

import errno
import logging
import resource
import socket

import trio

from workers.addresses import IPV4_PREFIX, pack_client
from workers.forwarding.loop import MOST_SOCKETS
from workers.transport.connections.eviction import Connections
from workers.transport.slow_path import SlowPath
from workers.transport.tcp_session import TcpSession

log = logging.getLogger(__name__)

_BUSY_SECONDS = 30  # added to the idle timeout while a connection waits for an upstream or runs a transfer
_LAST_SECONDS = 0.1  # the idle timeout once the worker is shutting down
_SPARE_DESCRIPTORS = 256 + MOST_SOCKETS  # kept for mapping the next generation, and for the upstreams
_OUT_OF_RESOURCES = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}


class TcpServer:
    """Accepts a worker's TCP connections, and enforces their number and their idle timeout."""

    def __init__(self, slow: SlowPath, nursery: trio.Nursery) -> None:
        """Connections run in `nursery`, so they can outlast the listeners."""
        self._slow, self._nursery = slow, nursery
        self._idle_timeout, self._max_connections = 0.0, 0
        self._busy: set[trio.CancelScope] = set()
        self._connections: Connections[trio.CancelScope] = Connections()

    def __len__(self) -> int:
        return len(self._connections)

    def wind_down(self) -> None:
        """Shorten the idle timeout for shutdown, so that each connection closes as soon as it goes quiet."""
        self._idle_timeout = _LAST_SECONDS
        for scope in set(self._connections) - self._busy:
            scope.relative_deadline = _LAST_SECONDS

    def set_limits(self, idle_timeout: float, max_connections: int) -> None:
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._idle_timeout = idle_timeout
        self._max_connections = min(max_connections, max(descriptors - _SPARE_DESCRIPTORS, descriptors // 2))

    async def serve(self, sock: socket.socket) -> None:
        with trio.socket.from_stdlib_socket(sock) as listener:
            await self._accept(listener)

    async def _accept(self, listener: trio.socket.SocketType) -> None:
        while True:
            try:
                connection, peer = await listener.accept()
            except OSError as error:  # errors other than a lack of resources concern only one failed connection
                if error.errno in _OUT_OF_RESOURCES:
                    self._close_down_to(max(len(self._connections) - 1, 0))
                    await trio.sleep(0.05)
                continue
            client = pack_client(peer[0])
            scope = trio.CancelScope(relative_deadline=self._idle_timeout)
            self._close_down_to(self._max_connections - 1)
            # One IPv6 client has a whole /64 to connect from.
            self._connections.add(scope, client if client.startswith(IPV4_PREFIX) else client[:8])
            self._nursery.start_soon(self._serve_connection, connection, client, scope)

    def _close_down_to(self, count: int) -> None:
        while len(self._connections) > count:
            self._connections.pop_next_to_close().cancel()

    async def _serve_connection(
        self, connection: trio.socket.SocketType, client: bytes, scope: trio.CancelScope
    ) -> None:
        def extend_deadline(busy: bool) -> None:
            (self._busy.add if busy else self._busy.discard)(scope)
            scope.relative_deadline = self._idle_timeout + busy * _BUSY_SECONDS
            self._connections.touch(scope)

        try:
            with connection, scope:
                await TcpSession(trio.SocketStream(connection), client, self._slow, extend_deadline).run()
        except* (OSError, trio.BrokenResourceError):
            pass
        except* Exception:
            log.exception("a TCP connection failed")
        finally:
            self._connections.discard(scope)
            self._busy.discard(scope)
