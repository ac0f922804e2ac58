"""The process that runs the builder and serves the control socket, on one asyncio loop."""

import asyncio
import logging
import signal
import socket
from multiprocessing.connection import Connection

import msgspec
import uvloop
from grpclib.server import Server

from appliance.builder.builder import Builder
from appliance.builder.publisher import Served
from appliance.builder.shelf import Shelf
from appliance.config.load import Origin, parse_config
from appliance.config.schema import Config
from appliance.control.explain import explain
from appliance.control.messages import Explanation, Question, ReloadReport, StatusReport, StoreChange
from appliance.control.server import ControlService
from appliance.control.status import health_reports, join_errors, status_report
from appliance.errors import OperatorError
from appliance.health.checks import checks_of
from appliance.health.monitor import Monitor
from appliance.supervisor.notices import Accepted, CannotStart, send_notice
from shm.board import Board

log = logging.getLogger(__name__)

_HEARTBEAT_SECONDS = 2
_SWITCH_PATIENCE = 15  # for workers to take up a generation; enough for one that hangs to be replaced


def run_control(origin: Origin, board: Board, control_socket: socket.socket, supervisor: Connection) -> None:
    """Returns only if there is nothing to serve. SIGTERM simply kills it: it is safe to stop at any point."""

    async def main() -> None:
        config = parse_config(origin)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_beat(board))
            shelf = await asyncio.to_thread(Shelf, config.server.state_dir)
            await _Control(origin, shelf, board, supervisor, tasks).start(control_socket)

    try:
        uvloop.run(main())
    except* OperatorError as errors:
        send_notice(supervisor, CannotStart(str(errors.exceptions[0])))


async def _beat(board: Board) -> None:
    while True:
        board.builder_heartbeat.value += 1
        await asyncio.sleep(_HEARTBEAT_SECONDS)


class _Control:
    def __init__(
        self, origin: Origin, shelf: Shelf, board: Board, supervisor: Connection, tasks: asyncio.TaskGroup
    ) -> None:
        self._origin = origin
        self._builder = Builder(parse_config(origin), shelf, board.generation, tasks, self._on_served)
        self._monitor = Monitor(board.down)
        self._monitored: object = None
        self._board = board
        self._supervisor = supervisor
        self._tasks = tasks
        self._reload_failure: str | None = None
        methods = {"Status": self._status, "Reload": self._reload, "Explain": self._explain, "CatchUp": self._catch_up}
        self._server = Server([ControlService(methods)])

    async def start(self, control_socket: socket.socket) -> None:
        replacement = self._board.generation.value > 0
        await self._server.start(sock=control_socket)
        await self._builder.start()
        self._tasks.create_task(self._monitor.run())
        asyncio.get_running_loop().add_signal_handler(
            signal.SIGHUP, lambda: self._tasks.create_task(self._try_reload())
        )
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})
        if not replacement and not await self._lagging_workers():
            listen = ", ".join(self._builder.config.server.listen)
            log.info("ready on %s, workers: %d", listen, len(self._board.seats))

    async def _status(self, _: bytes) -> StatusReport:
        return status_report(self._builder, self._board, self._monitor, self._reload_failure)

    async def _explain(self, request: bytes) -> Explanation:
        if self._builder.served is None:
            raise OperatorError("shardns is still building its first generation")
        question = msgspec.msgpack.decode(request, type=Question)
        directory, served = self._builder.shelf.directory, self._builder.served
        return await explain(directory, served, question, self._board, health_reports(self._monitor))

    async def _catch_up(self, request: bytes) -> ReloadReport:
        change = msgspec.msgpack.decode(request, type=StoreChange)
        errors = await asyncio.shield(self._tasks.create_task(self._builder.catch_up(change.key, change.revision)))
        if failure := join_errors(errors + await self._lagging_workers()):
            raise OperatorError(failure)
        return ReloadReport(self._board.generation.value)

    def _on_served(self, served: Served) -> None:
        if self._monitored != (inputs := (served.names, served.config.health)):
            self._monitor.configure(served.config.health, checks_of(self._builder.shelf.directory, served))
            self._monitored = inputs

    async def _reload(self, _: bytes) -> ReloadReport:
        if failure := await asyncio.shield(self._tasks.create_task(self._try_reload())):  # the caller may hang up
            raise OperatorError(failure)
        return ReloadReport(self._board.generation.value)

    async def _try_reload(self) -> str | None:
        """Returns what went wrong."""
        try:
            origin = self._origin.read_again()
            config = parse_config(origin)
            _refuse_restart_keys(self._builder.config, config)
            errors = await self._builder.reload(config, lambda: self._accept(origin))
        except OperatorError as error:
            self._reload_failure = f"not reloaded: {error}"
            log.error("%s", self._reload_failure)
            return self._reload_failure
        errors += await self._lagging_workers()
        log.info("reloaded%s", ", with errors" if errors else "")
        return join_errors(errors)

    def _accept(self, origin: Origin) -> None:
        self._origin, self._reload_failure = origin, None
        send_notice(self._supervisor, Accepted(origin))

    async def _lagging_workers(self) -> list[str]:
        """Wait for all to serve the newest generation. Returns an error if they do not."""
        generation, clock = self._board.generation.value, asyncio.get_running_loop().time
        deadline = clock() + _SWITCH_PATIENCE
        while any(seat.generation.value < generation for seat in self._board.seats):
            if clock() > deadline:
                return [f"not every worker serves generation {generation} yet"]
            await asyncio.sleep(0.002)
        return []


def _refuse_restart_keys(old: Config, new: Config) -> None:
    for key in ("listen", "workers", "state_dir"):
        if getattr(old.server, key) != getattr(new.server, key):
            raise OperatorError(f"a change of server.{key} needs a restart")
