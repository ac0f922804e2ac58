"""The running appliance, as commands, the API and the status page see it."""

import asyncio
import contextlib
import logging
import struct
from collections.abc import AsyncGenerator

from appliance.builder.builder import Builder
from appliance.builder.compile.segment_dir import SegmentDir
from appliance.builder.plan.plan import Plan
from appliance.builder.publish.publication import Served
from appliance.config.values import Listener
from appliance.control.address_watch import AddressWatch
from appliance.control.api.access import Access
from appliance.control.api.records import RecordService
from appliance.control.api.reverse_zones import ReverseZoneService
from appliance.control.blocked_samples import BlockedSamples
from appliance.control.drain_effects import drain_effects
from appliance.control.explain import Explainer
from appliance.control.health.checks import checks_of
from appliance.control.health.monitor import Monitor
from appliance.control.readiness import Readiness
from appliance.control.status import health_reports, status_report
from appliance.control.zones.key_keeper import KeyKeeper
from appliance.control.zones.notifier import Notifier
from appliance.control.zones.relay_server import RelayServer
from appliance.control.zones.secondary_zones import answer_notify
from appliance.control.zones.signing_status import SignedZones, log_troubles, signed_zone_reports
from appliance.control.zones.standings import standing_of
from appliance.control.zones.zone_list import ZoneList
from appliance.errors import OperatorError, join_errors
from appliance.protocol.local_answers import local_records
from appliance.protocol.messages import DrainEffects, Explanation, Filter, Pointer, Question, StatusReport, TailBatch
from appliance.recorder.settings import hints_of
from appliance.sources.drains import Drainable, decode_drains, drains_key
from appliance.store.interface import read_one
from appliance.store.layout import layout_of
from appliance.store.records import Standing
from appliance.system.state_dir import socket_address
from shm.board.board import Board
from shm.board.cache import HEAD_BYTES
from shm.primitives.rrset import PTR
from shm.primitives.wire_names import name_text, reverse_name, suffixes
from shm.segment import SegmentError
from workers.answering.engine import Engine
from workers.forwarding.answers import failure, key_of, make_query, read_reply
from workers.transfers.relay_messages import Relayed, Verdict

log = logging.getLogger(__name__)

_SWITCH_TIMEOUT = 15  # seconds for the workers to take up a generation, which is enough to replace one that hangs
_NOTIFY = 4
_OPTION_EXPLAIN = 65453  # shm/primitives/codes.pxd describes it


class Appliance:
    def __init__(
        self, plan: Plan, segment_dir: SegmentDir, board: Board, listen: list[str], tasks: asyncio.TaskGroup
    ) -> None:
        self.board, self.listen, self.tasks = board, listen, tasks
        self.access = Access(plan.config.admin)
        self.builder = Builder(plan, segment_dir, board.generation, tasks, self._on_served)
        self.monitor = Monitor(board.down)
        board.tailing.value = 0  # the last builder's have ended with it
        self._samples = BlockedSamples(board)
        self._hints: dict[str, str] = {}
        self.services = (
            ReverseZoneService(self.builder, self.serve_change, self.pointer_of),
            RecordService(self.builder, self.serve_change, self.standing_of),
        )
        self.key_keeper = KeyKeeper(self.builder)
        self.reload_failure: str | None = None
        self._notifier = Notifier(self.builder, self.lagging_workers)
        self._relay = RelayServer(self.builder, self._answer_relayed)
        self._readiness = Readiness(self.builder, board)
        self._zones = ZoneList(self.builder)
        self._addresses = AddressWatch(self._bound_addresses, self._notifier.retry)
        self._signing_changed = asyncio.Event()
        self._monitored: object = None  # the name table and plan that the health checks were taken from
        self._explainer: Explainer | None = None  # of the generation that is served

    def start_background_tasks(self) -> None:
        """Starts the health probes, the samples, NOTIFY, updates, the keys' keeper and what `status` follows.

        A preflight must run none.
        """
        for part in (self.monitor, self._samples, self._notifier, self._zones, self._addresses, self.key_keeper):
            self.tasks.create_task(part.run())
        self.tasks.create_task(self._relay.run())
        self.tasks.create_task(log_troubles(self.signed_zones, self._signing_changed))

    def is_ready(self) -> bool:
        return not self._readiness.obstacle()

    def status(self) -> StatusReport:
        errors = [self.reload_failure] if self.reload_failure else []
        return status_report(
            self.builder,
            self.board,
            self.monitor,
            listen=self.listen,
            absent=[address for address, present in self._addresses.check().items() if not present],
            not_ready=self._readiness.obstacle(),
            errors=errors,
            zones=self._zones.reports(),
            secondaries=self._notifier.reports(self._zones.names),
            signed_zones=self.signed_zones(),
        )

    def signed_zones(self) -> SignedZones:
        return signed_zone_reports(self.builder.served, self.key_keeper.error or self.builder.store.error)

    def top_blocked(self) -> list[tuple[str, float]]:
        return self._samples.top(self._hints)

    def tail(self, wanted: Filter) -> AsyncGenerator[TailBatch]:
        from appliance.control.tail import follow  # imported late, since few appliances are ever tailed

        builder = self.builder
        return follow(
            self.board, lambda: builder.served.manifest if builder.served else None, lambda: self._hints, wanted
        )

    async def explain(self, question: Question) -> Explanation:
        return await self._current_explainer().explain(question, health_reports(self.monitor), self._ask_a_worker)

    async def drain_effects(self, new: Drainable) -> DrainEffects:
        """What the drain would do beside those that are in the store now, which may not be served yet."""
        key = drains_key(layout_of(self.builder.plan.config).drain)
        try:
            drains = decode_drains((await read_one(self.builder.store, key)).values.get(key, b""))
        except ValueError as error:
            raise OperatorError(f"store:{key}: {error}") from None
        current, health = self._current_explainer(), health_reports(self.monitor)
        return await asyncio.to_thread(drain_effects, current.served, current.entries, health, drains, new)

    async def standing_of(self, name: bytes) -> Standing:
        """This does not wait for a thread, during which a newer generation could delete the files that it reads."""
        await self.builder.started.wait()
        assert self.builder.served
        try:
            return standing_of(self.builder.segment_dir, self.builder.served, name)
        except SegmentError as error:
            raise OperatorError(str(error)) from None

    def engine(self) -> Engine:
        """An engine for the generation that is served. Its answers are neither counted nor recorded."""
        return self._current_explainer().engine

    def pointer_of(self, address: bytes) -> Pointer | None:
        """The name that local data gives an address. No upstream is asked."""
        record = next(local_records(self.engine(), reverse_name(address), PTR, bytes(16)), None)
        if not record or record.type != PTR:
            return None
        return Pointer(f"{name_text(record.rdata)}.", record.ttl, record.stage == "pattern")

    async def serve_change(self, key: str, revision: int) -> None:
        """Returns once every worker serves a change to the store."""
        errors = await asyncio.shield(self.tasks.create_task(self.builder.catch_up(key, revision)))
        if cause := join_errors(errors + await self.lagging_workers()):
            raise OperatorError(cause)

    async def flush(self, name: bytes | None) -> int:
        """Deletes the cached answers for a name and the names below it, or all answers. Returns how many."""
        cache, flushed = self.board.cache, 0
        for shard in range(cache.shards):
            try:
                for answer in cache.answers(shard):
                    if name is None or name in suffixes(_question_name(answer)):
                        cache.discard(answer)
                        flushed += 1
            except TimeoutError as error:
                raise OperatorError(f"{error}; try again") from None
            await asyncio.sleep(0)
        return flushed

    async def lagging_workers(self) -> list[str]:
        """Waits until every worker, retiring ones too, serves the newest generation. Returns an error if not."""
        board, clock = self.board, asyncio.get_running_loop().time
        generation = board.generation.value
        deadline = clock() + _SWITCH_TIMEOUT
        while any(state.generation.value < generation for state in (*board.worker_states, *board.retiring_states)):
            if clock() > deadline:
                return [f"not every worker serves generation {generation} yet"]
            await asyncio.sleep(0.002)
        return []

    async def _answer_relayed(self, request: Relayed) -> Verdict:
        if request.packet[2] >> 3 == _NOTIFY:
            return answer_notify(request, self.builder)
        from appliance.control.zones.updates import answer_update  # imported late, because dnspython is slow to import

        return await answer_update(request, self.builder, self.standing_of, self.serve_change)

    def _bound_addresses(self) -> list[str]:
        admin = self.access.settings
        return [*map(Listener, self.listen), *filter(None, (admin.listen, admin.grpc))]

    def _current_explainer(self) -> Explainer:
        if self.builder.served is None:
            raise OperatorError("shardns is still building its first generation")
        if not self._explainer or self._explainer.cache is not self.board.cache:
            self._explainer = Explainer(self.builder.segment_dir, self.builder.served, self.board)
        return self._explainer

    async def _ask_a_worker(self, miss: bytes, client: bytes, id_digest: int) -> bytes | None:
        """Gets an upstream's answer for `explain` by sending a query to a worker, since only workers talk to upstreams.

        The query names the client, whose group decides on the upstreams. Returns None if there is no answer.
        """
        forwarding = self.builder.served.manifest.forwarding if self.builder.served else None
        token = self.engine().view.explain_token
        option = struct.pack(">3H16s16sQ", 44, _OPTION_EXPLAIN, 40, token, client, id_digest)
        query, state_dir = make_query(miss, 0, True)[:-2] + option, self.builder.plan.config.server.state_dir
        with contextlib.suppress(OSError, EOFError), socket_address(state_dir, "explain") as address:
            async with asyncio.timeout(forwarding.timeout + 2 if forwarding else 0):
                reader, writer = await asyncio.open_unix_connection(address)
                with contextlib.closing(writer):
                    writer.write(len(query).to_bytes(2) + query)
                    reply = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
            if reply[3] & 0xF == 2:
                return failure(miss)
            answer = read_reply(miss, 0, reply, 0, 2**31 - 1, 0)
            # Prefer the cache, which has the upstream's answer as it came. A blocked CNAME changes the worker's reply.
            return self.board.cache.get(key_of(miss)) or (answer if isinstance(answer, bytes) else None)
        return None

    def _on_served(self, served: Served) -> None:
        config, self._explainer = served.plan.config, None
        self._readiness.on_served(served)
        self._zones.on_served(served)
        if self._monitored != (inputs := (served.names, served.plan)):
            self.monitor.configure(config.health, checks_of(self.builder.segment_dir.directory, served))
            self._hints = hints_of(config)
            self._samples.configure(bool(config.admin.listen and not config.history))
            self._monitored = inputs
        for event in (self._notifier.wake, self._relay.wake, self.key_keeper.wake, self._signing_changed):
            event.set()


def _question_name(answer: bytes) -> bytes:
    start = end = HEAD_BYTES + 12
    while answer[end]:
        end += answer[end] + 1
    return answer[start : end + 1]
