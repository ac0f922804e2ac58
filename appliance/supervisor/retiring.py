"""Stops the processes of earlier worker sets, which keep serving until the new worker set is ready."""

import os
import signal
import time

from workers.shutdown import SHUTDOWN_SECONDS

_DRAIN_SECONDS = 0.1  # time for the old workers to empty the queues of retired sockets
_KILL_AFTER_SECONDS = SHUTDOWN_SECONDS + 1


class Retiring:
    def __init__(self) -> None:
        self.pids: set[int] = set()
        self._since: float | None = None  # when the new worker set began to serve
        self._sent = 0  # the last signal that was sent

    def add(self, pids: list[int]) -> None:
        self.pids.update(pids)
        self._since, self._sent = None, 0

    def stop(self, at_once: bool = False) -> None:
        """Send the signal that is due: SIGTERM after a pause for draining, and SIGKILL if that takes too long.

        Call this repeatedly once the processes are no longer needed. `at_once` skips the pause.
        """
        if not self.pids:
            return
        now = time.monotonic()
        self._since = self._since or now - at_once * _DRAIN_SECONDS
        if now - self._since < _DRAIN_SECONDS and not at_once:
            return
        due = signal.SIGKILL if now - self._since > _KILL_AFTER_SECONDS else signal.SIGTERM
        if due != self._sent:
            self._sent = due
            for pid in self.pids:
                os.kill(pid, due)
                os.kill(pid, signal.SIGCONT)

    def reap(self) -> None:
        self.pids = {pid for pid in self.pids if not os.waitpid(pid, os.WNOHANG)[0]}
