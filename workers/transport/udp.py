"""Runs a compiled loop for UDP queries on a thread of its own, as a trio task."""

import signal
import threading
from typing import Protocol

import trio

from workers.polling import is_readable
from workers.transport.udp_loop import interrupting_signal


class Loop(Protocol):
    @property
    def batches(self) -> int: ...
    def stop(self) -> None: ...
    def run(self) -> None: ...


class UdpServer:
    """Serves one UDP or AF_XDP socket. A thread for each can sleep in recvmmsg, and so saves a call to poll."""

    def __init__(self, descriptor: int, loop: Loop) -> None:
        self._descriptor, self._loop = descriptor, loop
        self._seen_batches = 0
        self._thread: int | None = None

    def is_stalled(self) -> bool:
        """Whether queries are waiting although no batch was finished since the last call."""
        before, self._seen_batches = self._seen_batches, self._loop.batches
        return before == self._seen_batches and self.has_queries()

    def has_queries(self) -> bool:
        return is_readable(self._descriptor)

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Serve until cancelled. Queries already taken from the socket are answered first."""
        interrupt, ended = interrupting_signal(), trio.Event()

        async def run() -> None:
            try:
                await trio.to_thread.run_sync(self._run, thread_name="udp", limiter=trio.CapacityLimiter(1))
            finally:
                ended.set()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(run)
            try:
                while self._thread is None:  # noqa: ASYNC110
                    await trio.sleep(0.001)
                task_status.started()
                await trio.sleep_forever()
            finally:
                self._loop.stop()
                while not ended.is_set():  # repeated, as a signal just before recvmmsg does not wake it
                    if self._thread is not None:
                        signal.pthread_kill(self._thread, interrupt)
                    with trio.move_on_after(0.01, shield=True):
                        await ended.wait()

    def _run(self) -> None:
        self._thread = threading.get_ident()
        self._loop.run()
