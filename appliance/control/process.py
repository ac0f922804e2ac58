"""The process that runs the builder and all that controls the appliance, on one asyncio loop."""

import asyncio
import logging
import signal
import socket
from collections.abc import AsyncGenerator
from typing import NamedTuple

import msgspec
import uvloop

from appliance import VERSION
from appliance.builder.compile.segment_dir import SegmentDir
from appliance.builder.fetch.store_keys import StoreKeys
from appliance.builder.kinds.table import FORMATS, FORMATS_STAMP, make_plan
from appliance.config.load import Origin, parse_config
from appliance.config.schema import Config
from appliance.control.admin_ports import AdminPorts
from appliance.control.api.access import Access
from appliance.control.api.commands import ControlService
from appliance.control.api.server import api_server
from appliance.control.appliance import Appliance
from appliance.control.explain import Explainer
from appliance.errors import OperatorError, join_errors
from appliance.protocol.builder_channel import BuilderChannel, CannotStart, CheckSockets, Reconfigure, Started, Upgrade
from appliance.protocol.messages import (
    Explanation,
    Filter,
    FlushReport,
    Question,
    ReloadReport,
    StoreChange,
    UpgradeReport,
)
from appliance.protocol.running_config import RunningConfig
from appliance.sources.drains import Drainable
from appliance.store.callers import Caller
from shm.board.board import Board
from workers.ticks import until_tick

log = logging.getLogger(__name__)

_HEARTBEAT_SECONDS = 2


class Start(NamedTuple):
    origin: Origin
    config: Config
    board: Board
    control: socket.socket
    ports: dict[str, socket.socket]
    listen: list[str]
    upgrades: int
    supervisor: BuilderChannel


def run_control(start: Start) -> None:
    """Returns only if there is nothing to serve. SIGTERM simply kills the process, which is safe at any point."""

    async def main() -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(_send_heartbeats(start.board))
            config = start.config
            segment_dir = await asyncio.to_thread(SegmentDir, config.server.state_dir, FORMATS)
            plan = make_plan(config, segment_dir.restored)
            await _Control(start, Appliance(plan, segment_dir, start.board, start.listen, tasks)).begin()

    try:
        uvloop.run(main())
    except* OperatorError as errors:
        start.supervisor.send(CannotStart(str(errors.exceptions[0])))


async def _send_heartbeats(board: Board) -> None:
    while True:
        board.builder_heartbeat.value += 1
        await asyncio.sleep(until_tick(_HEARTBEAT_SECONDS))


class _Control:
    def __init__(self, start: Start, appliance: Appliance) -> None:
        self._start, self._origin, self._appliance = start, start.origin, appliance
        self._ports = AdminPorts(appliance)
        self._channel_lock = asyncio.Lock()  # one request to the supervisor at a time
        self._started = asyncio.Event()
        methods = {
            "Status": self._status,
            "Reload": self._reload,
            "Explain": self._explain,
            "Decide": self._decide,
            "DrainEffects": self._drain_effects,
            "Standing": self._standing,
            "Config": self._config,
            "CatchUp": self._catch_up,
            "Flush": self._flush,
            "Upgrade": self._upgrade,
            "Settled": self._settled,
        }
        self._server = api_server(
            appliance.services, lambda *_: Caller(), [ControlService(methods, {"Tail": self._tail})]
        )

    async def begin(self) -> None:
        appliance = self._appliance
        await self._server.start(sock=self._start.control)
        await self._ports.open(self._start.ports)
        await appliance.builder.start()
        if not self._origin.flags.preflight:
            await appliance.key_keeper.settle(unless_failing=True)
            appliance.start_background_tasks()
        asyncio.get_running_loop().add_signal_handler(
            signal.SIGHUP, lambda: appliance.tasks.create_task(self._try_reload())
        )
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})
        self._start.supervisor.send(Started())
        self._started.set()

    async def _status(self, _: bytes) -> object:
        return self._appliance.status()

    async def _explain(self, request: bytes) -> Explanation:
        return await self._appliance.explain(msgspec.msgpack.decode(request, type=Question))

    async def _decide(self, request: bytes) -> list[Explanation]:
        builder = self._appliance.builder
        if builder.served is None:
            raise OperatorError("shardns is still building its first generation")
        explainer = Explainer(builder.segment_dir, builder.served, self._appliance.board)
        return [await explainer.decide(name) for name in msgspec.msgpack.decode(request, type=list[bytes])]

    async def _drain_effects(self, request: bytes) -> object:
        return await self._appliance.drain_effects(msgspec.msgpack.decode(request, type=Drainable))

    async def _standing(self, request: bytes) -> object:
        return await self._appliance.standing_of(msgspec.msgpack.decode(request, type=bytes))

    async def _config(self, _: bytes) -> RunningConfig:
        plan = self._appliance.builder.plan
        targets = [key.target for key in plan.sources if key.place == StoreKeys.name]
        return await asyncio.to_thread(RunningConfig.of, self._origin, plan.written, targets)

    async def _catch_up(self, request: bytes) -> ReloadReport:
        change = msgspec.msgpack.decode(request, type=StoreChange)
        await self._appliance.serve_change(change.key, change.revision)
        return ReloadReport(self._appliance.board.generation.value)

    async def _flush(self, request: bytes) -> FlushReport:
        return FlushReport(await self._appliance.flush(msgspec.msgpack.decode(request, type=bytes | None)))

    def _tail(self, request: bytes) -> AsyncGenerator[object]:
        return self._appliance.tail(msgspec.msgpack.decode(request, type=Filter))

    async def _reload(self, request: bytes) -> ReloadReport:
        self._appliance.builder.accept(msgspec.msgpack.decode(request, type=list[str] | None) or [])
        reloading = self._appliance.tasks.create_task(self._try_reload())
        if failure := await asyncio.shield(reloading):  # the caller may hang up
            raise OperatorError(failure)
        return ReloadReport(self._appliance.board.generation.value)

    async def _try_reload(self) -> str | None:
        """Reloads the configuration. Returns what went wrong, or None."""
        appliance = self._appliance
        await self._started.wait()
        try:
            origin = self._origin.read_again()
            plan = await asyncio.to_thread(lambda: make_plan(parse_config(origin), appliance.builder.plan.sources))
            access = Access(plan.config.admin)
            await self._ask_supervisor(CheckSockets(origin))
            errors = await appliance.builder.reload(plan, lambda: self._accept(origin, access))
        except OperatorError as error:
            appliance.reload_failure = f"not reloaded: {error}"
            log.error("%s", appliance.reload_failure)
            return appliance.reload_failure
        await appliance.key_keeper.settle(unless_failing=True)
        errors += appliance.signed_zones().errors + await appliance.lagging_workers()
        log.info("reloaded%s", ", with errors" if errors else "")
        return join_errors(errors)

    async def _accept(self, origin: Origin, access: Access) -> list[str]:
        """Has the supervisor apply a configuration.

        This runs once its first generation is published, so that no new socket is served under the old rules.
        """
        self._origin, self._appliance.access, self._appliance.reload_failure = origin, access, None
        try:
            await self._ask_supervisor(Reconfigure(origin))
        except OperatorError as error:
            self._appliance.reload_failure = str(error)
            return [str(error)]
        return []

    async def _upgrade(self, _: bytes) -> None:
        """Returns only if the upgrade fails. Otherwise the supervisor ends this process."""
        await self._started.wait()
        await self._ask_supervisor(Upgrade(self._origin.read_again(), FORMATS_STAMP))

    async def _settled(self, _: bytes) -> UpgradeReport:
        """Returns once the current workers serve, and no retiring process is left."""
        await self._started.wait()
        await self._ask_supervisor(Reconfigure(None))
        return UpgradeReport(VERSION, self._start.upgrades)

    async def _ask_supervisor(self, request: CheckSockets | Reconfigure | Upgrade) -> None:
        async def ask() -> str | None:
            async with self._channel_lock:
                self._start.supervisor.send(request)
                done, ports = await asyncio.to_thread(self._start.supervisor.receive_done)
                if isinstance(request, Reconfigure):
                    self._appliance.listen = done.listen
                    if ports is None:
                        return "the builder has no descriptors for the admin ports; reload again"
                    await self._ports.open(ports)
                return done.error

        if error := await asyncio.shield(self._appliance.tasks.create_task(ask())):  # never leave a reply unread
            raise OperatorError(error)
