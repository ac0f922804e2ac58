"""A worker process: answers on its sockets from the newest generation until SIGTERM."""

import signal
import socket
from collections.abc import Sequence
from pathlib import Path

import trio

from shm.board import Board, Seat
from workers.answering.engine import Engine
from workers.generations import next_view
from workers.transport.backlog import Backlog
from workers.transport.tcp import TcpServer
from workers.transport.udp import UdpServer

HEARTBEAT_SECONDS = 0.5


class Worker:
    def __init__(self, directory: Path, board: Board, seat: Seat, sockets: Sequence[socket.socket]) -> None:
        self._directory = directory
        self._board = board
        self._seat = seat
        self._sockets = sockets
        self._udp_servers: list[UdpServer] = []

    def run(self) -> None:
        trio.run(self._main)

    async def _main(self) -> None:
        with trio.open_signal_receiver(signal.SIGTERM) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._beat)
                nursery.start_soon(self._serve)
                await anext(signals)
                nursery.cancel_scope.cancel()

    async def _beat(self) -> None:
        """The heartbeat vouches for trio, which runs it, and for every UDP thread."""
        while True:
            stalled = [server for server in self._udp_servers if server.is_stalled()]
            if not stalled:
                self._seat.heartbeat.value += 1
            await trio.sleep(HEARTBEAT_SECONDS)

    async def _serve(self) -> None:
        view = await next_view(self._directory, self._board.generation, None)
        # Two engines, so that UDP never waits for a lock that Python's thread holds.
        fast = Engine(view, self._seat.fast, self._board, patient=False)
        slow = Engine(view, self._seat.slow, self._board)
        tcp_server = TcpServer(slow, view.manifest.tcp_idle_timeout, view.manifest.tcp_connections)
        backlog = Backlog()
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_work_off, backlog, slow)
                for sock in self._sockets:
                    if sock.type == socket.SOCK_DGRAM:
                        self._udp_servers.append(UdpServer(sock, fast, backlog))
                        nursery.start_soon(self._udp_servers[-1].serve)
                    else:
                        nursery.start_soon(tcp_server.serve, sock)
                while True:
                    self._seat.generation.value = view.manifest.generation
                    retired = [view]
                    view = await next_view(self._directory, self._board.generation, view)
                    fast.switch(view)
                    slow.switch(view)
                    tcp_server.set_limits(view.manifest.tcp_idle_timeout, view.manifest.tcp_connections)
                    # The last process to unmap a deleted file frees its pages, which for a large index takes long.
                    nursery.start_soon(trio.to_thread.run_sync, retired.clear)
        finally:
            while _answer_some(backlog, slow):  # the UDP threads have ended
                pass


async def _work_off(backlog: Backlog, engine: Engine) -> None:
    while True:
        await trio.lowlevel.wait_readable(backlog.outlet)
        _answer_some(backlog, engine)


def _answer_some(backlog: Backlog, engine: Engine) -> bool:
    taken = backlog.take()
    for waiting in taken:
        waiting.answer(engine)
    return bool(taken)
