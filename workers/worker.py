"""A worker process: answers on its sockets from the newest generation until SIGTERM."""

import signal
import socket
from collections.abc import Sequence
from pathlib import Path

import trio

from shm.board import Seat
from shm.word import Word
from workers.answering.engine import Engine
from workers.generations import next_view
from workers.transport.tcp import TcpServer
from workers.transport.udp import UdpServer

HEARTBEAT_SECONDS = 0.5


class Worker:
    def __init__(self, directory: Path, published: Word, seat: Seat, sockets: Sequence[socket.socket]) -> None:
        self._directory = directory
        self._published = published
        self._seat = seat
        self._sockets = sockets
        self._udp_servers: list[UdpServer] = []

    def run(self) -> None:
        trio.run(self._main)

    async def _main(self) -> None:
        with trio.open_signal_receiver(signal.SIGTERM) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._beat)
                nursery.start_soon(self._serve, nursery)
                await anext(signals)
                nursery.cancel_scope.cancel()

    async def _beat(self) -> None:
        """The heartbeat vouches for trio, which runs it, and for every UDP thread."""
        while True:
            stalled = [server for server in self._udp_servers if server.is_stalled()]
            if not stalled:
                self._seat.heartbeat.value += 1
            await trio.sleep(HEARTBEAT_SECONDS)

    async def _serve(self, nursery: trio.Nursery) -> None:
        view = await next_view(self._directory, self._published, None)
        # An engine each, so that UDP never waits for a lock that Python's thread holds.
        udp_engine, tcp_engine = Engine(view, self._seat.udp), Engine(view, self._seat.tcp)
        tcp_server = TcpServer(tcp_engine, view.manifest.tcp_idle_timeout, view.manifest.tcp_connections)
        self._seat.generation.value = view.manifest.generation
        for sock in self._sockets:
            if sock.type == socket.SOCK_DGRAM:
                self._udp_servers.append(UdpServer(sock, udp_engine))
                nursery.start_soon(self._udp_servers[-1].serve)
            else:
                nursery.start_soon(tcp_server.serve, sock)
        while True:
            retired = [view]
            view = await next_view(self._directory, self._published, view)
            udp_engine.switch(view)
            tcp_engine.switch(view)
            tcp_server.set_limits(view.manifest.tcp_idle_timeout, view.manifest.tcp_connections)
            self._seat.generation.value = view.manifest.generation
            # The last process to unmap a deleted file frees its pages, which for a large index takes long.
            await trio.to_thread.run_sync(retired.clear)
