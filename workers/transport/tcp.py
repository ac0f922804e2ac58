"""DNS over TCP (RFC 7766)."""

import errno
import logging
import resource
import socket

import trio

from workers.addresses import IPV4_PREFIX, pack_client
from workers.answering.engine import Engine
from workers.transport.connections import Connections
from workers.transport.framing import answer_frames

log = logging.getLogger(__name__)

_READ_SIZE = 16384
_SPARE_DESCRIPTORS = 256  # kept for mapping the next generation
_OUT_OF_RESOURCES = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}


class TcpServer:
    def __init__(self, engine: Engine, idle_timeout: float, max_connections: int) -> None:
        self._engine = engine
        self._connections: Connections[trio.CancelScope] = Connections()
        self.set_limits(idle_timeout, max_connections)

    def set_limits(self, idle_timeout: float, max_connections: int) -> None:
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._idle_timeout = idle_timeout
        self._max_connections = min(max_connections, max(descriptors - _SPARE_DESCRIPTORS, descriptors // 2))

    async def serve(self, sock: socket.socket) -> None:
        with trio.socket.from_stdlib_socket(sock) as listener:
            await self._accept(listener)

    async def _accept(self, listener: trio.socket.SocketType) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    connection, peer = await listener.accept()
                except OSError as error:  # any other belongs to a connection that has failed already
                    if error.errno in _OUT_OF_RESOURCES:
                        self._close_down_to(max(len(self._connections) - 1, 0))
                        await trio.sleep(0.05)
                    continue
                client = pack_client(peer[0])
                scope = trio.CancelScope(relative_deadline=self._idle_timeout)
                self._close_down_to(self._max_connections - 1)
                # One IPv6 client has a whole /64 to connect from.
                self._connections.add(scope, client if client.startswith(IPV4_PREFIX) else client[:8])
                nursery.start_soon(self._attend, connection, client, scope)

    def _close_down_to(self, count: int) -> None:
        while len(self._connections) > count:
            self._connections.pop_least_deserving().cancel()

    async def _attend(self, connection: trio.socket.SocketType, client: bytes, scope: trio.CancelScope) -> None:
        try:
            with connection, scope:
                await self._converse(trio.SocketStream(connection), client, scope)
        except (OSError, trio.BrokenResourceError):
            pass
        except Exception:
            log.exception("a TCP connection failed")
        finally:
            self._connections.discard(scope)

    async def _converse(self, stream: trio.SocketStream, client: bytes, scope: trio.CancelScope) -> None:
        received = bytearray()
        while data := await stream.receive_some(_READ_SIZE):
            received += data
            while replies := answer_frames(self._engine, received, client):
                await stream.send_all(replies)
                # Only a reply earns more time. Bytes that trickle in do not (RFC 7766 section 6.2.3).
                scope.relative_deadline = self._idle_timeout
                self._connections.touch(scope)
