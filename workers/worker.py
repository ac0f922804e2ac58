"""A worker process: answers on its sockets from the newest generation until SIGTERM."""

import contextlib
import logging
import os
import signal
import socket
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from shm.board.board import Board, Rings, WorkerState
from workers.addresses import client_text
from workers.answering.engine import Engine
from workers.answering.view import View
from workers.forwarding.firewall_link import FirewallLink
from workers.forwarding.forwarder import Forwarder
from workers.generations import next_view
from workers.shutdown import SHUTDOWN_SECONDS
from workers.signing.queue import SigningQueue
from workers.signing.thread import SigningThread
from workers.ticks import until_tick
from workers.transfers.refusal_log import log_refused_transfers
from workers.transfers.relay_link import RelayLink
from workers.transfers.relay_messages import SOCKET_NAME
from workers.transport.connections.role import Role
from workers.transport.connections.server import ConnectionServer
from workers.transport.slow_path import SlowPath
from workers.transport.udp import Loop, UdpServer
from workers.transport.udp_loop import UdpLoop
from workers.transport.udp_priority import UdpPriority

if TYPE_CHECKING:
    from shm.xdp.queue import Queue
    from workers.transport.xdp_loop import XdpLoop

log = logging.getLogger(__name__)

_HEARTBEAT_SECONDS = 1.0  # waking Python is nearly all that an idle worker costs
_XDP_HEARTBEAT_SECONDS = 0.5
_PYTHON_NICENESS = 5  # when the UDP threads saturate the core, connections and transfers get a quarter of it


class Worker:
    def __init__(
        self,
        directory: Path,
        board: Board,
        state: WorkerState,
        rings: Rings,
        sockets: Mapping[socket.socket, Role],
        private_socket: Callable[[str], contextlib.AbstractContextManager[str]],
        queues: Sequence["Queue"] = (),
    ) -> None:
        """`private_socket` gives the address of a socket in the state directory, by its name."""
        self._directory = directory
        self._board = board
        self._state = state
        self._rings = rings
        self._sockets = sockets
        self._private_socket = private_socket
        self._queues = queues
        self._xdp_loops: list[XdpLoop] = []
        self._udp_loops: list[UdpLoop] = []
        self._udp_servers: list[UdpServer] = []
        self._forwarder: Forwarder | None = None
        self._connections: ConnectionServer | None = None
        self._engines: list[Engine] = []
        self._priority = UdpPriority(self._udp_servers)
        self._signing = SigningThread(SigningQueue(state.fast, rings.signed, board.sinks), self._priority.give_way)
        self._intake = trio.CancelScope()  # covers every task that accepts new queries

    def run(self) -> None:
        trio.run(self._main, instruments=[self._priority])

    async def _main(self) -> None:
        with trio.open_signal_receiver(signal.SIGTERM) as signals:

            async def stop_on_signal() -> None:
                await anext(signals)
                self._intake.cancel()

            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._send_heartbeats)
                nursery.start_soon(stop_on_signal)
                await self._serve(nursery)
                self._log_refusals()
                nursery.cancel_scope.cancel()

    async def _send_heartbeats(self) -> None:
        """Advance the heartbeat, which shows that trio is running and that no other thread has stalled."""
        while True:
            threads = (*self._udp_servers, self._forwarder, self._connections, self._signing)
            stalled = [each for each in threads if each and each.is_stalled()]
            if not stalled:
                self._state.heartbeat.value += 1
            self._log_refusals()  # here, so that an idle worker needs no other timer
            if self._connections:
                self._connections.take_ticket_keys()
            for loop in self._xdp_loops:
                loop.tend()
            await trio.sleep(until_tick(_XDP_HEARTBEAT_SECONDS if self._queues else _HEARTBEAT_SECONDS))

    def _log_refusals(self) -> None:
        for engine in self._engines:
            log_refused_transfers(engine)
        for sender in filter(None, map(UdpLoop.take_refused, self._udp_loops)):
            cause = "that address is not in server.proxies, or it has no sound PROXY header of version 2"
            log.warning("a datagram from %s is dropped, since %s", client_text(sender), cause)

    async def _serve(self, nursery: trio.Nursery) -> None:
        slow = connections = None
        with self._intake:
            view = await next_view(self._directory, self._board.generation, None)
            # Two engines, so that UDP never waits for a lock that Python's thread holds.
            fast = Engine(view, self._state.fast, self._board, False, self._signing.queue, self._rings.fast)
            firewall = FirewallLink(partial(self._private_socket, "firewall"), nursery)
            self._forwarder = forwarder = Forwarder(fast, self._state, firewall, nursery)
            may_wait = Engine(view, self._state.slow, self._board, True, self._signing.queue, self._rings.slow)
            link = RelayLink(partial(self._private_socket, SOCKET_NAME), nursery)
            slow = SlowPath(may_wait, forwarder, self._board, self._priority.give_way, link)
            self._connections = connections = ConnectionServer(slow, self._board)
            self._engines = [fast, slow.engine]
            _switch(view, fast, slow, connections)
            del view
            nursery.start_soon(slow.serve_backlog)
            await nursery.start(forwarder.run, slow.resume)
            await self._take_queries(fast, slow, connections, nursery)
        if slow and connections:
            connections.loop.wind_down()
            with trio.move_on_after(SHUTDOWN_SECONDS):
                while slow.answer_some() or not slow.forwarder.loop.is_idle() or not connections.loop.has_ended:  # noqa: ASYNC110
                    await trio.sleep(0.005)
                while self._signing.queue.waiting or slow.link.waiting:  # noqa: ASYNC110
                    await trio.sleep(0.005)

    async def _take_queries(
        self, fast: Engine, slow: SlowPath, connections: ConnectionServer, outer: trio.Nursery
    ) -> None:
        """Serve the sockets until cancelled. The connections outlast that in `outer`."""

        async def start(descriptor: int, loop: Loop) -> None:
            self._udp_servers.append(UdpServer(descriptor, loop))
            await nursery.start(self._udp_servers[-1].serve)

        shared = fast, slow.forwarder.loop, slow.backlog.write_end
        async with trio.open_nursery() as nursery:
            for sock, role in self._sockets.items():
                if sock.type == socket.SOCK_DGRAM:
                    self._udp_loops.append(UdpLoop(sock.fileno(), *shared, role.is_proxied))
                    await start(sock.fileno(), self._udp_loops[-1])
            for queue in self._queues:
                from workers.transport.xdp_loop import XdpLoop

                self._xdp_loops.append(loop := XdpLoop(queue, *shared))
                await start(queue.descriptor, loop)
                loop.tend()
            own = threading.get_native_id()
            os.setpriority(os.PRIO_PROCESS, own, min(os.getpriority(os.PRIO_PROCESS, own) + _PYTHON_NICENESS, 19))
            outer.start_soon(
                connections.serve, [each for each in self._sockets.items() if each[0].type == socket.SOCK_STREAM]
            )
            outer.start_soon(self._follow_generations, fast, slow, connections, outer)
            await trio.sleep_forever()

    async def _follow_generations(
        self, fast: Engine, slow: SlowPath, connections: ConnectionServer, nursery: trio.Nursery
    ) -> None:
        """Switch to each new generation. This goes on after SIGTERM, for as long as a connection may still ask."""
        while True:
            self._signing.start_if_needed(fast.view.manifest, nursery)
            self._state.generation.value = fast.view.manifest.generation
            retired = [fast.view]
            _switch(await next_view(self._directory, self._board.generation, retired[0]), fast, slow, connections)
            # The last process to unmap a deleted file frees its pages, which for a large index takes long.
            nursery.start_soon(trio.to_thread.run_sync, retired.clear)


def _switch(view: View, fast: Engine, slow: SlowPath, connections: ConnectionServer) -> None:
    slow.forwarder.configure(view.manifest)
    slow.engine.switch(view)
    fast.switch(view)
    connections.configure(view.manifest)
