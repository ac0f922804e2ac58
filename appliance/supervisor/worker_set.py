"""The workers and the firewall process, and what each does once it is forked."""

import os
import socket
from collections.abc import Callable, Collection, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from appliance.supervisor.child import Child
from appliance.supervisor.cores import allowed_cores
from appliance.supervisor.listeners import Listeners
from appliance.system import privileges
from appliance.system.state_dir import segments_dir, socket_address
from shm.board.board import Board, WorkerState
from workers.transport.connections.role import Role

if TYPE_CHECKING:
    from shm.xdp.queue import Queue

_WORKER_MISSED_CHECKS = 6  # 3 s, which is less than a stub resolver's timeout
_FIREWALL_MISSED_CHECKS = 20


class WorkerSet:
    """The children that are replaced together: the workers, and the firewall process if there are kernel sets."""

    def __init__(
        self,
        state_dir: Path,
        board: Board,
        listeners: Listeners,
        cores: list[int],
        close_all_but: Callable[[Iterable[socket.socket], Collection["Queue"]], None],
        needs_firewall: bool,
    ) -> None:
        self._state_dir, self._board, self._listeners, self._close_all_but = state_dir, board, listeners, close_all_but
        self._number, self._states, self._cores = board.worker_set.value, board.worker_states, cores
        self._workers = [
            Child(f"worker {number}", partial(self._run_worker, number, state), state.heartbeat, _WORKER_MISSED_CHECKS)
            for number, state in enumerate(self._states)
        ]
        self._firewall = (
            Child("firewall", self._run_firewall, board.firewall_heartbeat, _FIREWALL_MISSED_CHECKS)
            if needs_firewall
            else None
        )
        self._away: set[int] | None = None
        self.children = [*self._workers, *filter(None, [self._firewall])]
        for number, state in enumerate(self._states):
            state.pid.value = state.generation.value = 0
            state.restarts.value = (
                board.worker_state(number, board.worker_set.value + 1).restarts.value if board.worker_set.value else 0
            )

    @property
    def is_serving(self) -> bool:
        return all(state.generation.value for state in self._states)

    def start_due(self, now: float) -> None:
        for child in self.children:
            if not child.pid and child.due <= now:
                child.start()
        self._publish_pids()

    def reap(self) -> None:
        for worker, state in zip(self._workers, self._states, strict=True):
            if worker.reap():
                state.generation.value = 0
                state.restarts.value += 1
            worker.note_stops()
        if self._firewall:
            self._firewall.reap()
        self.cover_for_absent()
        self._publish_pids()

    def cover_for_absent(self) -> None:
        """With XDP, send the queries of a worker that is stopped or being replaced to the other workers' sockets."""
        if not self._listeners.xdp:
            return
        away = {
            number
            for number, (worker, state) in enumerate(zip(self._workers, self._states, strict=True))
            if worker.is_stopped or (worker.has_ended_before and not state.generation.value)
        }
        if away or away != self._away:
            self._listeners.steer_around(away)
        self._away = away
        for number in away:
            for queue in self._queues_of(number):
                queue.close_gate()

    def _queues_of(self, number: int) -> list["Queue"]:
        return self._listeners.xdp.queues_of(number) if self._listeners.xdp else []

    def _publish_pids(self) -> None:
        for worker, state in zip(self._workers, self._states, strict=True):
            state.pid.value = worker.pid
        self._board.firewall_pid.value = self._firewall.pid if self._firewall else 0

    def _run_worker(self, number: int, state: WorkerState) -> None:
        from workers.worker import Worker  # preloading.py has imported it before the fork

        sockets, queues = self._listeners.of_worker(number), self._queues_of(number)
        if explain := self._listeners.private.get("explain"):
            sockets[explain] = Role()
        self._close_all_but(sockets, queues)
        privileges.keep_only()
        core, allowed = self._cores[number], allowed_cores()
        # The core may have been taken from the appliance since it was chosen.
        os.sched_setaffinity(0, [core if core in allowed else allowed[number % len(allowed)]])
        private = partial(socket_address, self._state_dir)
        rings = self._board.rings(number, self._number)
        Worker(segments_dir(self._state_dir), self._board, state, rings, sockets, private, queues).run()

    def _run_firewall(self) -> None:
        from appliance.firewall.process import run_firewall

        listener = self._listeners.private["firewall"]
        self._close_all_but([listener], [])
        privileges.keep_only(privileges.NET_ADMIN)
        run_firewall(segments_dir(self._state_dir), self._board, listener)
