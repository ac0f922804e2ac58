"""One supervised role: forking it, noticing that it died or hangs, and pacing its restarts."""

import logging
import os
import signal
import time
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, nullcontext, suppress

from appliance.system.child_setup import become_child
from appliance.system.logs import change_role
from shm.board.word import Word

log = logging.getLogger(__name__)

SUPERVISOR_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD)
_STABLE_SECONDS = 5.0  # a child that lived this long was not in a crash loop
_RESTART_DELAYS = (0.0, 0.0, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5.0)  # in seconds, for each consecutive restart


class Child:
    """A child process that runs `main`, and is scheduled to start again whenever it ends."""

    def __init__(
        self,
        role: str,
        main: Callable[[], None],
        heartbeat: Word,
        missed_checks_allowed: int,
        blocked: Collection[int] = (),
    ) -> None:
        """The signals in `blocked` stay pending until the child is ready for them."""
        self.role = role
        self._blocked = blocked
        self.pid = 0
        self.is_stopped = False  # by a signal
        self.due = 0.0  # when to start the child, if it is not running
        self._main = main
        self._heartbeat = heartbeat
        self._missed_checks_allowed = missed_checks_allowed
        self._last_beat = self._missed_checks = self._deaths_in_a_row = 0
        self._started = 0.0

    def start(self, open_inherited: Callable[[], AbstractContextManager[object]] = nullcontext) -> None:
        """Fork the child inside the context `open_inherited()`, which opens whatever the child must inherit.

        If the opening or the fork fails, another attempt is scheduled.
        """
        parent = os.getpid()
        self._started, self._missed_checks = time.monotonic(), 0
        # Signals stay blocked until the child has replaced the supervisor's handlers.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, SUPERVISOR_SIGNALS)
        try:
            with open_inherited():
                self.pid = os.fork()
                if self.pid == 0:
                    self._run(parent)
        except OSError as error:
            self._schedule_restart(f"cannot be forked: {error.strerror}")
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def signal(self, number: int) -> None:
        if self.pid:
            os.kill(self.pid, number)

    def end(self) -> None:
        """Kill the child, and wait until it is gone."""
        if self.pid:
            self.signal(signal.SIGKILL)
            os.waitpid(self.pid, 0)
            self.pid = 0

    def reap(self) -> bool:
        """If the child has ended, collect its status, schedule its restart and return True."""
        pid, status = os.waitpid(self.pid, os.WNOHANG) if self.pid else (0, 0)
        if not pid:
            return False
        self.pid, self.is_stopped = 0, False
        code = os.waitstatus_to_exitcode(status)
        how = f"was ended by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with status {code}"
        self._schedule_restart(f"(pid {pid}) {how}")
        return True

    @property
    def has_ended_before(self) -> bool:
        return bool(self._deaths_in_a_row)

    def note_stops(self) -> None:
        """Bring `is_stopped` up to date."""
        with suppress(ChildProcessError):  # it has just ended
            if self.pid and (event := os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WCONTINUED | os.WNOHANG)):
                self.is_stopped = event.si_code != os.CLD_CONTINUED

    def check_heartbeat(self) -> None:
        """Kill the child if its heartbeat has not advanced for too many checks in a row.

        It counts checks rather than seconds, so that a pause of the whole machine is not mistaken for a hang.
        """
        beat = self._heartbeat.value
        self._missed_checks = self._missed_checks + 1 if self.pid and beat == self._last_beat else 0
        self._last_beat = beat
        if self._missed_checks == self._missed_checks_allowed + 1:
            log.error("%s (pid %d) hangs; killing it", self.role, self.pid)
            self.signal(signal.SIGKILL)

    def _schedule_restart(self, event: str) -> None:
        now = time.monotonic()
        if now - self._started > _STABLE_SECONDS:
            self._deaths_in_a_row = 0
        pause = _RESTART_DELAYS[min(self._deaths_in_a_row, len(_RESTART_DELAYS) - 1)]
        self._deaths_in_a_row += 1
        self.due = now + pause
        log.error("%s %s; starting it again%s", self.role, event, f" in {pause:g} s" if pause else "")

    def _run(self, parent: int) -> None:
        status = 1
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            become_child(parent, f"shardns-{self.role.partition(' ')[0]}")
            # SIGHUP stays blocked, so that it remains pending until the builder has installed its handler.
            signal.pthread_sigmask(signal.SIG_SETMASK, {signal.SIGHUP, *self._blocked})
            change_role(self.role)
            self._main()
            status = 0
        except BaseException:
            log.exception("crashed")
        finally:
            os._exit(status)  # never unwind into the supervisor's frames, which would run its cleanup
