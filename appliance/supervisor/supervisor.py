"""The supervisor. It has no thread, event loop or gRPC, so it can fork a sound child at any moment."""

import gc
import logging
import resource
import signal
import socket
import time
from collections.abc import Iterable
from functools import partial
from multiprocessing.connection import Connection, Pipe, wait

import psutil

from appliance.config.load import Origin, parse_config
from appliance.errors import OperatorError
from appliance.state_dir import owning, segments_dir
from appliance.supervisor.child import Child
from appliance.supervisor.cores import allowed_cores, default_workers
from appliance.supervisor.listeners import control_socket, dns_sockets
from appliance.supervisor.notices import Accepted, CannotStart, receive_notice
from shm.board import Board
from workers.worker import HEARTBEAT_SECONDS, Worker

log = logging.getLogger(__name__)

_CHECK_SECONDS = HEARTBEAT_SECONDS
_WORKER_PATIENCE = 6  # in checks: 3 s, which is less than a stub resolver waits
_BUILDER_PATIENCE = 120  # a minute, since no query waits for it
_STOP_SECONDS = 3.0
_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD)


def serve(origin: Origin) -> None:
    """Run the appliance until SIGTERM or SIGINT."""
    server = parse_config(origin).server
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    with (
        owning(server.state_dir),
        dns_sockets(server.listen, server.workers or default_workers()) as sockets,
        control_socket(server.state_dir) as control,
    ):
        _Supervisor(origin, sockets, control).run()


class _Supervisor:
    def __init__(self, origin: Origin, sockets: list[list[socket.socket]], control: socket.socket) -> None:
        self._origin = origin
        self._segments = segments_dir(parse_config(origin).server.state_dir)
        self._sockets = sockets
        self._control = control
        self._board = Board(len(sockets))
        self._workers = [
            Child(f"worker {number}", partial(self._be_worker, number), seat.heartbeat, _WORKER_PATIENCE)
            for number, seat in enumerate(self._board.seats)
        ]
        self._builder = Child("builder", self._be_builder, self._board.builder_heartbeat, _BUILDER_PATIENCE)
        self._children = [self._builder, *self._workers]
        self._notices: Connection | None = None
        self._builder_end: Connection | None = None
        self._signals, self._signals_in = socket.socketpair()
        self._reload_wanted = False

    def run(self) -> None:
        self._signals_in.setblocking(False)
        signal.set_wakeup_fd(self._signals_in.fileno(), warn_on_full_buffer=False)
        for number in _SIGNALS:
            signal.signal(number, lambda *_: None)
        gc.freeze()  # or a child's collector would write to, and so copy, the pages that it shares
        try:
            self._supervise()
        finally:
            self._stop()
        log.info("stopped")

    def _supervise(self) -> None:
        next_check = 0.0
        while True:
            now = time.monotonic()
            self._start_due(now)
            if now >= next_check:
                next_check = now + _CHECK_SECONDS
                for child in self._children:
                    child.check_heartbeat()
            if self._reload_wanted and self._board.builder_heartbeat.value and self._builder.pid:
                self._reload_wanted = False
                self._builder.signal(signal.SIGHUP)

            wake_at = min([next_check, *(child.due for child in self._children if not child.pid)])
            ready = wait([self._signals, *([self._notices] if self._notices else [])], wake_at - time.monotonic())
            signals = self._signals.recv(4096) if self._signals in ready else b""
            if signal.SIGTERM in signals or signal.SIGINT in signals:
                return
            self._reload_wanted |= signal.SIGHUP in signals
            self._hear_builder()
            if signal.SIGCHLD in signals:  # not sooner, or a SIGTERM to the whole group could pass for crashes
                self._reap()

    def _start_due(self, now: float) -> None:
        if not self._builder.pid and self._builder.due <= now:
            self._hear_builder()  # its predecessor's last words
            self._board.builder_heartbeat.value = 0  # until it beats, it would lose a SIGHUP
            self._notices, self._builder_end = Pipe(duplex=False)
            with self._builder_end:
                self._builder.start()
        for worker, seat in zip(self._workers, self._board.seats, strict=True):
            if not worker.pid and worker.due <= now:
                worker.start()
                seat.pid.value = worker.pid
                seat.starts.value += 1

    def _reap(self) -> None:
        self._builder.reap()
        for worker, seat in zip(self._workers, self._board.seats, strict=True):
            if worker.reap():
                seat.pid.value = seat.generation.value = 0

    def _hear_builder(self) -> None:
        while self._notices and self._notices.poll():
            match receive_notice(self._notices):
                case Accepted(origin):
                    self._origin = origin
                case CannotStart(cause) if self._board.generation.value == 0:
                    raise OperatorError(cause)
                case CannotStart(cause):
                    log.error("the builder cannot start: %s", cause)
                case None:
                    self._notices.close()
                    self._notices = None

    def _stop(self) -> None:
        deadline = time.monotonic() + _STOP_SECONDS
        for child in self._children:
            child.signal(signal.SIGTERM)
            child.signal(signal.SIGCONT)
        while any(child.pid for child in self._children):
            if wait([self._signals], 0.1):
                self._signals.recv(4096)
            for child in self._children:
                if not child.reap(restart=False) and time.monotonic() > deadline:
                    child.signal(signal.SIGKILL)

    def _be_worker(self, number: int) -> None:
        self._close_all_but(self._sockets[number])
        cores = allowed_cores()
        psutil.Process().cpu_affinity([cores[number % len(cores)]])
        Worker(self._segments, self._board, self._board.seats[number], self._sockets[number]).run()

    def _be_builder(self) -> None:
        from appliance.control.process import run_control  # after the fork, so that only this child holds gRPC

        assert self._builder_end is not None
        self._close_all_but([self._control])
        run_control(self._origin, self._board, self._control, self._builder_end)

    def _close_all_but(self, kept: Iterable[socket.socket]) -> None:
        owned = {self._signals, self._signals_in, self._control, *(sock for each in self._sockets for sock in each)}
        for sock in owned.difference(kept):
            sock.close()
        if self._notices:
            self._notices.close()
