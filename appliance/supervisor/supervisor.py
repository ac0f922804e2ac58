"""The supervisor's main loop. It has no threads, event loop or gRPC, so it can safely fork at any moment."""

import contextlib
import logging
import math
import os
import signal
import socket
import time
from collections.abc import Collection, Iterable, Sequence
from multiprocessing.connection import Pipe, wait
from typing import TYPE_CHECKING, NamedTuple

from appliance.config.load import Origin, parse_config
from appliance.config.schema import Admin, Config
from appliance.errors import OperatorError
from appliance.protocol.builder_channel import BuilderChannel, CannotStart, CheckSockets, Reconfigure, Started, Upgrade
from appliance.recorder.settings import Settings
from appliance.supervisor import handover, preloading
from appliance.supervisor.child import SUPERVISOR_SIGNALS, Child
from appliance.supervisor.core_claims import CoreClaims
from appliance.supervisor.cores import default_workers
from appliance.supervisor.listeners import Listeners
from appliance.supervisor.preflight import Preflight, PreflightRequest, remove_preflight_dir
from appliance.supervisor.recording import Recording
from appliance.supervisor.retiring import Retiring
from appliance.supervisor.systemd import Notifier
from appliance.supervisor.worker_set import WorkerSet
from appliance.system import privileges
from appliance.system.collector import lasting_objects
from appliance.system.state_dir import socket_address
from shm.board.board import LAYOUT_VERSION, Board
from shm.board.ticket_keys import rotate_if_due
from workers.ticks import until_tick

if TYPE_CHECKING:
    from shm.xdp.queue import Queue

log = logging.getLogger(__name__)

_CHECK_SECONDS = 0.5
_FAST_POLL_SECONDS = 0.005  # the polling interval while a worker set starts or retires
_BUILDER_MISSED_CHECKS = 120  # a minute, which is tolerable since no query waits for the builder
_NEW_WORKERS_TIMEOUT = 30  # seconds until a waiting command is told that the new workers do not serve


class Resources(NamedTuple):
    lock: int  # the descriptor that holds the state directory's lock
    board: Board
    listeners: Listeners


class Supervisor:
    """Forks and watches the builder and the workers, and carries out the builder's requests."""

    def __init__(
        self, origin: Origin, config: Config, resources: Resources, serving: Sequence[int] = (), upgrades: int = 0
    ) -> None:
        """Bind the sockets, or raise OperatorError. `serving` has the pids of the children from before an upgrade."""
        self._origin, self._config, self._upgrades = origin, config, upgrades
        self._lock, self._board, self._listeners = resources
        self._board.add_later_parts()
        rotate_if_due(self._board.ticket_keys)
        self._notifier = Notifier()
        self._board.timeline.mark_if_due()
        self._recording = Recording(self._board, lambda: self._close_all_but([]), serving)
        self._retiring = Retiring()
        self._retiring.add([pid for pid in serving if pid not in self._recording.pids])
        self._core_claims = CoreClaims(serving, origin.flags.preflight)
        self._builder = Child("builder", self._run_builder, self._board.builder_heartbeat, _BUILDER_MISSED_CHECKS)
        self._worker_set: WorkerSet | None = None
        self._channel: BuilderChannel | None = None
        self._builder_end: BuilderChannel | None = None
        self._signals, self._signals_in = socket.socketpair()
        self._has_generation = self._is_ready = self._reload_wanted = False
        self._deaf_until = 0.0  # while XDP changes the workers, the builder's requests wait, at most until then
        self._reply_by: float | None = None  # the deadline for replying to a pending Reconfigure
        self._preflight: Preflight | None = None
        try:
            self._apply_config()
        except OperatorError as error:
            if not upgrades:
                raise
            log.error("%s; keeping the sockets that there are", error)
            self._listeners.change_xdp(config.xdp, self._board)
            self._start_worker_set(self._board.workers.value or 1)
            self._recording.configure(Settings.of(config))

    def run(self) -> None:
        self._signals_in.setblocking(False)
        signal.set_wakeup_fd(self._signals_in.fileno(), warn_on_full_buffer=False)
        for number in SUPERVISOR_SIGNALS:
            signal.signal(number, lambda *_: None)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        try:
            preloading.load_for_all()
            self._start_due(time.monotonic())
            preloading.load_for_workers()
            self._supervise()
        finally:
            self._stop()
        log.info("stopped")

    def _supervise(self) -> None:
        next_check = 0.0
        while True:
            assert self._worker_set
            now, served = time.monotonic(), [*self._worker_set.children, *self._recording.children]
            children = [self._builder, *(served if self._has_generation else [])]
            self._board.timeline.mark_if_due()
            self._start_due(now)
            if now >= next_check:
                next_check = now + until_tick(_CHECK_SECONDS)
                self._check(children)
            if self._reload_wanted and self._board.builder_heartbeat.value and self._builder.pid:
                self._reload_wanted = False
                self._builder.signal(signal.SIGHUP)
            self._advance_changeover()
            if self._is_ready and self._origin.flags.preflight:
                _send_test_query(next(iter(self._listeners.of_worker(0))).getsockname())
                return

            next_minute = time.monotonic() + 60 - time.time() % 60
            wake_at = min([next_check, next_minute, *(child.due for child in children if not child.pid)])
            if self._has_generation and self._is_changing:
                wake_at = min(wake_at, now + _FAST_POLL_SECONDS)
            xdp, channel = self._listeners.xdp, self._channel if now >= self._deaf_until else None
            awaited = [self._signals, channel.connection if channel else None, xdp.events if xdp else None]
            ready = wait(list(filter(None, awaited)), wake_at - time.monotonic())
            signals = self._signals.recv(4096) if self._signals in ready else b""
            if signal.SIGTERM in signals or signal.SIGINT in signals:
                return
            self._reload_wanted |= signal.SIGHUP in signals
            if xdp and xdp.events in ready:
                xdp.follow()
            if channel:
                self._read_builder_channel()
            # Reap only after checking for SIGTERM. If that was sent to the whole process group, the children's exits
            # would otherwise be taken for crashes.
            if signal.SIGCHLD in signals:
                self._reap()

    def _start_due(self, now: float) -> None:
        if not self._builder.pid and self._builder.due <= now:
            self._read_builder_channel()  # read anything that the previous builder sent before it ended
            # A reload is held back until the new builder's first heartbeat, as it would lose an earlier SIGHUP.
            self._board.builder_heartbeat.value = 0
            self._builder.start(self._new_channel)
        if self._worker_set and self._has_generation:
            self._worker_set.start_due(now)
            self._recording.tend(now)

    def _new_channel(self) -> contextlib.AbstractContextManager[object]:
        """Open a new builder channel. Returns the builder's end, which the supervisor closes after the fork."""
        self._channel, self._builder_end = map(BuilderChannel, Pipe())
        return self._builder_end.connection

    def _check(self, children: list[Child]) -> None:
        for child in children:
            child.check_heartbeat()
        rotate_if_due(self._board.ticket_keys)
        self._board.kernel_drops.value = drops = self._listeners.drops()
        if self._listeners.xdp:
            self._listeners.xdp.check(drops)
        if self._worker_set:
            self._worker_set.cover_for_absent()
        self._notifier.alive(is_starting=not self._is_ready and not self._upgrades)

    def _reap(self) -> None:
        """Collect the children that have ended. If a preflight has ended, upgrade or report why that failed."""
        assert self._worker_set
        if crashed := self._builder.reap():  # it may have raised the number, and not have woken the workers yet
            self._board.generation.announce(self._board.generation.value)
        self._worker_set.reap()
        self._retiring.reap()
        for state in self._board.retiring_states:
            if state.pid.value not in self._retiring.pids:
                state.generation.value = 0
        self._recording.reap()
        if self._origin.flags.preflight and (
            crashed or any(state.restarts.value for state in self._board.worker_states)
        ):
            raise OperatorError(
                "its builder or its worker crashes; run `shardns serve` with another state directory to see why"
            )
        if self._preflight and self._preflight.process.poll() is not None:
            preflight, self._preflight = self._preflight, None
            failure = preflight.failure() or self._upgrade(preflight.origin)
            remove_preflight_dir(self._config.server.state_dir, adopt=False)
            log.error("not upgraded: %s", failure)
            self._reply(f"not upgraded: {failure}")

    @property
    def _is_changing(self) -> bool:
        return bool(self._retiring.pids or self._recording.retiring.pids or not self._is_ready)

    def _advance_changeover(self) -> None:
        """Take the next step in a change of worker set.

        Once the new workers serve, announce readiness and stop the retiring processes. Once those have exited, release
        their sockets and caches, and reply to the builder if it is waiting. If XDP's queues have changed meanwhile,
        another worker set comes first.
        """
        if self._worker_set and self._worker_set.is_serving:
            if not self._is_ready:
                self._is_ready, addresses = True, ", ".join(self._listeners.addresses)
                log.info("ready on %s, workers: %d", addresses, self._board.workers.value)
                self._notifier.ready(f"Serving on {addresses}")
            self._retiring.stop()
        if self._is_changing:
            if self._reply_by and time.monotonic() > self._reply_by:
                self._reply("the new workers do not serve, and the old ones go on; the log says why")
        elif self._listeners.xdp and not self._has_prior_work() and self._listeners.xdp.wants_new_workers():
            self._deaf_until = time.monotonic() + _NEW_WORKERS_TIMEOUT
            self._start_worker_set(self._board.workers.value)
        elif self._reply_by or self._deaf_until or self._listeners.retired:
            self._deaf_until = 0.0
            self._listeners.close_retired()
            self._board.free_old_caches()
            if self._reply_by:
                self._reply(None)

    def _has_prior_work(self) -> bool:
        """Whether new workers for XDP must wait: for a preflight, or for a request that the last ones held up."""
        has_request = bool(self._reply_by or (self._channel and self._channel.connection.poll()))
        return bool(self._preflight or (self._deaf_until and has_request))

    def _read_builder_channel(self) -> None:
        while self._channel and self._channel.connection.poll():
            match notice := self._channel.receive():
                case Started():
                    self._has_generation = True
                case CannotStart(cause) if not self._has_generation and not self._upgrades:
                    raise OperatorError(cause)
                case CannotStart(cause):
                    log.error("the builder cannot start: %s", cause)
                case None:
                    self._channel.connection.close()
                    self._channel, self._reply_by = None, None
                case _:
                    try:
                        self._handle_request(notice)
                    except (OperatorError, OSError) as error:
                        self._reply(str(error))

    def _handle_request(self, request: CheckSockets | Reconfigure | Upgrade) -> None:
        """Carry out a request from the builder. CheckSockets is answered at once, and the others later."""
        if isinstance(request, Reconfigure):
            if request.origin:
                self._origin, self._config = request.origin, parse_config(request.origin)
                self._apply_config()
            self._reply_by = time.monotonic() + _NEW_WORKERS_TIMEOUT
            return
        config = parse_config(request.origin)
        if self._retiring.pids or self._recording.retiring.pids or self._preflight:
            raise OperatorError("the last change of workers is not complete yet")
        for key in ("state_dir", "user"):
            if getattr(config.server, key) != getattr(self._config.server, key):
                raise OperatorError(f"a change of server.{key} needs a restart")
        self._listeners.probe(config.server.listen, config.admin)
        if isinstance(request, CheckSockets):
            self._reply(None)
        else:
            if self._listeners.xdp:
                self._listeners.xdp.outlives_upgrade = bool(config.xdp.interfaces)
            self._preflight = Preflight(PreflightRequest(request.origin, request.formats, handover.VERSION))

    def _reply(self, error: str | None) -> None:
        self._reply_by = None
        if self._channel:
            self._channel.send_done(error, self._listeners.addresses, self._listeners.ports)

    def _apply_config(self) -> None:
        """Fit the sockets and the cache to the configuration, and start a new worker set if one is needed."""
        config, board = self._config, self._board
        workers = config.server.workers or default_workers()
        admin = Admin() if self._origin.flags.preflight else config.admin
        listen = [] if self._origin.flags.preflight else config.server.listen
        changed = self._listeners.change(listen, workers, admin) or workers != board.workers.value
        if not self._origin.flags.preflight:
            changed |= self._listeners.change_xdp(config.xdp, board)
        if config.cache.size != board.cache_size.value:
            board.new_cache(config.cache.size)
            changed = True
        if (
            changed
            or not self._worker_set
            or (len(self._worker_set.children) > workers) != self._needs_firewall(config)
        ):
            self._start_worker_set(workers)
        if not self._origin.flags.preflight:
            self._recording.configure(Settings.of(config))

    def _start_worker_set(self, workers: int) -> None:
        """Mark the current children as retiring, and create their replacements, which the main loop then forks."""
        board = self._board
        self._retiring.add([child.pid for child in self._worker_set.children if child.pid] if self._worker_set else [])
        board.most_workers.value = max(board.most_workers.value, workers)
        # Clear the new workers' states before their set becomes current, or they would seem to serve already.
        for number in range(workers):
            board.worker_state(number, board.worker_set.value + 1).generation.value = 0
        board.worker_set.value += bool(board.workers.value)
        board.workers.value, self._is_ready = workers, False
        if self._listeners.xdp:
            self._listeners.xdp.assign_queues(workers)
        self._worker_set = WorkerSet(
            self._config.server.state_dir,
            board,
            self._listeners,
            self._core_claims.choose(workers),
            self._close_all_but,
            self._needs_firewall(self._config),
        )

    def _needs_firewall(self, config: Config) -> bool:
        return bool(config.ipset) and not self._origin.flags.preflight

    def _upgrade(self, origin: Origin) -> str:
        """Stop the builder and execute the new code. Returns only if that fails, with the reason."""
        assert self._worker_set
        log.info("upgrading")
        self._builder.end()
        pids = [child.pid for child in self._worker_set.children if child.pid] + self._recording.pids
        try:
            board = self._board.descriptor, LAYOUT_VERSION
            handover.exec_new_code(origin, self._upgrades + 1, self._lock, board, pids, self._listeners)
        except OSError as error:
            return f"cannot run the new code: {error.strerror}"
        raise AssertionError

    def _stop(self) -> None:
        self._notifier.stopping()
        if self._listeners.xdp:
            self._listeners.xdp.withdraw()  # first, so that the workers can empty their queues
        children = [self._builder, *(self._worker_set.children if self._worker_set else [])]
        self._retiring.add([child.pid for child in children if child.pid])
        self._end_all(self._retiring)
        self._end_all(self._recording.retiring)
        if self._has_generation:
            self._recording.tend(math.inf)  # the last queries need a recorder, even if there was none just now
        self._recording.retiring.add(self._recording.pids)
        self._end_all(self._recording.retiring)
        for name in self._listeners.private:
            with contextlib.suppress(OSError), socket_address(self._config.server.state_dir, name) as address:
                os.unlink(address)  # noqa: PTH108

    def _end_all(self, retiring: Retiring) -> None:
        while retiring.pids:
            retiring.stop(at_once=True)
            if wait([self._signals], 0.1):
                self._signals.recv(4096)
            retiring.reap()

    def _run_builder(self) -> None:
        listeners = self._listeners
        self._close_all_but([listeners.private["control"], *listeners.ports.values()])
        privileges.keep_only(privileges.NET_RAW)
        with lasting_objects():
            from appliance.control.process import Start, run_control  # imported late, so only this child loads gRPC

        assert self._builder_end
        sockets = listeners.private["control"], listeners.ports, listeners.addresses
        run_control(Start(self._origin, self._config, self._board, *sockets, self._upgrades, self._builder_end))

    def _close_all_but(self, kept: Iterable[socket.socket], queues: Collection["Queue"] = ()) -> None:
        """In a newly forked child, close the supervisor's sockets except for `kept` and `queues`."""
        if self._listeners.xdp:
            self._listeners.xdp.close(queues)
        for sock in {self._signals, self._signals_in, *self._listeners.all()}.difference(kept):
            sock.close()
        if self._channel:
            self._channel.connection.close()


def _send_test_query(address: tuple[str, int]) -> None:
    """Send a query and wait for any reply. Its class is CHAOS, so that it is never forwarded to an upstream."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(10)
        sock.sendto(bytes.fromhex("000000000001000000000000 00 0001 0003"), address)
        sock.recv(512)
