"""The firewall process's main loop, which receives answers from the workers and keeps the kernel sets filled."""

import contextlib
import logging
import socket
from collections.abc import Iterator
from pathlib import Path

import msgspec
import trio

from appliance.firewall.filler import Filler
from appliance.protocol.messages import SetReport
from shm.board.board import Board
from shm.manifest import read_manifest
from shm.segment import SegmentError
from workers.forwarding.firewall_link import FIREWALL_TIMEOUT
from workers.forwarding.outbox import take_messages

log = logging.getLogger(__name__)

_CHECK_SECONDS = 1.0
_STEPS_PER_CHECKPOINT = 50


def run_firewall(directory: Path, board: Board, listener: socket.socket) -> None:
    trio.run(_Firewall(directory, board).run, listener)


class _Firewall:
    def __init__(self, directory: Path, board: Board) -> None:
        self._directory, self._board = directory, board
        self._filler = Filler()
        self._generation = 0
        self._rescan_wanted = trio.Event()

    async def run(self, listener: socket.socket) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._follow_generations)
            nursery.start_soon(self._rescan_when_wanted)
            nursery.start_soon(self._keep_filled)
            workers = trio.SocketListener(trio.socket.from_stdlib_socket(listener))
            while True:
                try:
                    nursery.start_soon(self._serve_worker, await workers.accept())
                except OSError as error:
                    log.error("cannot take a worker's connection: %s", error.strerror)
                    await trio.sleep(_CHECK_SECONDS)

    def _catch_up(self) -> None:
        """Load the rules of the newest generation, if that has changed.

        This also runs before answers are handled, since the worker that sent them may already serve a newer generation.
        """
        if (generation := self._board.generation.value) != self._generation:
            with contextlib.suppress(SegmentError):  # a newer generation has already replaced this one
                if self._filler.configure(self._directory, read_manifest(self._directory)):
                    self._rescan_wanted.set()
                self._generation = generation

    async def _follow_generations(self) -> None:
        while True:
            self._board.firewall_heartbeat.value += 1
            seen = self._board.generation.value
            self._catch_up()
            await trio.to_thread.run_sync(self._board.generation.wait, seen, 1, abandon_on_cancel=True)

    async def _rescan_when_wanted(self) -> None:
        while True:
            await self._rescan_wanted.wait()
            self._rescan_wanted = trio.Event()
            await _run_cooperatively(self._filler.rescan(self._board.cache))

    async def _keep_filled(self) -> None:
        """Check every set at regular intervals, and post their state on the board for `status`."""
        while True:
            self._catch_up()
            for kernel_set in list(self._filler.sets.values()):
                await _run_cooperatively(kernel_set.check())
            reports = [
                SetReport(kernel_set.label, len(kernel_set.until), kernel_set.error)
                for kernel_set in self._filler.sets.values()
            ]
            self._board.firewall_report.post(msgspec.msgpack.encode(reports))
            await trio.sleep(_CHECK_SECONDS)

    async def _serve_worker(self, stream: trio.SocketStream) -> None:
        """Read one worker's answers, and acknowledge each with a byte once its addresses are in the sets."""
        received = bytearray()
        with stream.socket, contextlib.suppress(trio.BrokenResourceError):
            async for data in stream:
                received += data
                self._catch_up()
                for answer in take_messages(received):
                    self._filler.add_answer(answer)
                    await stream.send_all(b"\0")
        # If the worker hung up because it timed out, it caches answers without sending them here, and goes on doing so
        # for FIREWALL_TIMEOUT. Wait until that is over, and then find those answers in the cache.
        await trio.sleep(2 * FIREWALL_TIMEOUT)
        self._rescan_wanted.set()


async def _run_cooperatively(steps: Iterator[None]) -> None:
    """Run a generator to its end, letting other tasks run every few steps."""
    for number, _ in enumerate(steps, 1):
        if not number % _STEPS_PER_CHECKPOINT:
            await trio.lowlevel.checkpoint()
