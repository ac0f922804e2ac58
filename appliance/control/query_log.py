"""Reading the workers' rings of queries: for `tail`, the query log and the most blocked names."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import time
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Iterable
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import msgspec

from appliance.config.values import ClientId
from appliance.errors import OperatorError, quoted
from appliance.protocol.messages import Filter, LoggedQuery, TailBatch
from shm.board.board import Board
from shm.board.counters import TRANSPORT_NAMES, CounterBlock, Recording
from shm.manifest import Manifest
from shm.primitives.wire_names import name_text, suffixes
from workers.addresses import client_text

log = logging.getLogger(__name__)

_PAUSES = {Recording.EVERYTHING: 0.02, Recording.SAMPLING: 2.0}
_BATCHES_HELD = 64  # for a `tail` whose reader is slow
_NAMES_COUNTED = 2000
_HALF_LIFE = 300  # every so many seconds, the counts of blocked names are halved

_Raw = tuple[int, int, bytes, bytes, int, str, int, int, int, int]


class _Tail:
    def __init__(self, wanted: Filter) -> None:
        self.batches: asyncio.Queue[TailBatch] = asyncio.Queue(_BATCHES_HELD)
        self._missed = 0
        self._told = 0.0  # when it last reported missed queries
        self._wanted = wanted
        self._network = ipaddress.ip_network(wanted.client) if wanted.client else None

    def offer(self, raws: list[_Raw], missed: int, describe: Callable[[_Raw], LoggedQuery]) -> None:
        """Queues a batch. Missed queries are reported at most once a second, even if no query matches the filter."""
        self._missed += missed
        if self.batches.full():
            self._missed += len(raws)
            return
        told = 0
        if self._missed and time.monotonic() - self._told >= 1:
            told, self._missed, self._told = self._missed, 0, time.monotonic()
        if raws or told:
            self.batches.put_nowait(TailBatch([describe(raw) for raw in raws], told))

    def wants(self, raw: _Raw, group_of: Callable[[int], str | None]) -> bool:
        wanted, (_, _, client, name, qtype, result, *_) = self._wanted, raw
        if wanted.type not in (None, qtype) or (wanted.results and result not in wanted.results):
            return False
        if wanted.group and wanted.group.casefold() != (group_of(raw[9]) or "").casefold():
            return False
        if wanted.name and not (name.endswith(wanted.name) and wanted.name in suffixes(name)):
            return False
        return not self._network or ipaddress.ip_address(client_text(client)) in self._network


class QueryLog:
    def __init__(self, board: Board, manifest: Callable[[], Manifest | None]) -> None:
        self.error: str | None = None
        self._board, self._manifest = board, manifest
        self._tails: set[_Tail] = set()
        self._log: Path | None = None
        self._samples = False
        self._hints: dict[str, str] = {}  # by id
        self._workers = 0, 0  # the worker set's number, and the most workers that there have been
        self._counter_blocks: list[CounterBlock] = []  # of those workers
        self._unlogged = 0
        self._blocked = Counter[bytes]()
        self._blocked_total = 0
        self._halved = time.monotonic()
        self._wake = asyncio.Event()

    def configure(self, query_log: Path | None, samples: bool, ids: Iterable[ClientId]) -> None:
        self._hints = {str(each): each.hint for each in ids}
        self._log, self._samples, self.error = query_log, samples, None
        self._set_recording()

    def top_blocked(self) -> list[tuple[str, float]]:
        """The ten most blocked names, each with its share of the recent samples."""
        return [
            (self._shown(name), count / max(self._blocked_total, count))
            for name, count in self._blocked.most_common(10)
        ]

    async def tail(self, wanted: Filter) -> AsyncGenerator[TailBatch]:
        """The first batch is empty. It tells the command that the workers are now recording."""
        groups = manifest.group_slots if (manifest := self._manifest()) else None
        if wanted.group and groups is not None and wanted.group.casefold() not in map(str.casefold, groups):
            raise OperatorError(f"no [[group]] has the name {quoted(wanted.group)}")
        tail = _Tail(wanted)
        await self._read()
        self._tails.add(tail)
        self._set_recording()
        try:
            yield TailBatch([], 0)
            while True:
                yield await tail.batches.get()
        finally:
            self._tails.discard(tail)
            self._set_recording()

    async def run(self) -> None:
        while True:
            self._wake.clear()
            await self._read()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_PAUSES.get(Recording(self._board.recording.value))):
                    await self._wake.wait()

    def _set_recording(self) -> None:
        wanted = Recording.SAMPLING if self._samples else Recording.NOTHING
        self._board.recording.value = Recording.EVERYTHING if self._tails or self._log else wanted
        self._wake.set()

    async def _read(self) -> None:
        if self._workers != (workers := (self._board.worker_set.value, self._board.most_workers.value)):
            self._workers, self._counter_blocks = workers, self._board.counter_blocks()
        raws = sorted(raw for counter_block in self._counter_blocks for raw in counter_block.take_queries())
        before, self._unlogged = self._unlogged, sum(counter_block.unlogged for counter_block in self._counter_blocks)
        if self._samples:
            self._count_blocked([raw[3] for raw in raws if raw[5] == "blocked"])
        for tail in self._tails:
            tail.offer(
                [raw for raw in raws if tail.wants(raw, self._group_of)], self._unlogged - before, self._logged_query
            )
        if self._log and raws:
            lines = msgspec.json.Encoder().encode_lines([self._logged_query(raw) for raw in raws])
            await asyncio.to_thread(self._append, self._log, lines)

    def _append(self, path: Path, lines: bytes) -> None:
        """Opens the file for each batch, so that a rename is enough to rotate it."""
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK  # or opening a pipe with no reader would hang
        try:
            with os.fdopen(os.open(path, flags, 0o640), "ab") as file:
                os.set_blocking(file.fileno(), True)
                file.write(lines)
            self.error = None
        except OSError as error:
            if not self.error:
                log.error("cannot write the query log %s: %s", path, error.strerror)
            self.error = f"cannot write the query log {path}: {error.strerror}"

    def _count_blocked(self, names: list[bytes]) -> None:
        self._blocked.update(names)
        self._blocked_total += len(names)
        if len(self._blocked) > _NAMES_COUNTED:
            self._blocked = Counter(dict(self._blocked.most_common(_NAMES_COUNTED // 2)))
        if time.monotonic() - self._halved > _HALF_LIFE:
            self._blocked = Counter({name: count // 2 for name, count in self._blocked.items() if count > 1})
            self._blocked_total, self._halved = self._blocked_total // 2, time.monotonic()

    def _logged_query(self, raw: _Raw) -> LoggedQuery:
        received, latency, client, name, qtype, result, rcode, label_slot, transport, group_slot = raw
        slot_labels = manifest.slot_labels if (manifest := self._manifest()) else []
        kind, label = slot_labels[label_slot] if label_slot < len(slot_labels) else ("", "")
        when = datetime.fromtimestamp(time.time() - time.monotonic() + received / 1e9, UTC)
        return LoggedQuery(
            time=when.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
            client=client_text(client),
            transport=TRANSPORT_NAMES[transport],
            name=self._shown(name),
            type=_mnemonic("QTYPE", qtype),
            result=result,
            rcode=None if rcode == 0xFF else _mnemonic("RCODE", rcode),
            seconds=latency / 1e9,
            list=label if kind in ("list", "rewrites") else None,
            pop=label if kind == "pop" else None,
            group=self._group_of(group_slot),
        )

    def _shown(self, name: bytes) -> str:
        """A device looks up its server's name, which may have its id as a label."""
        if not self._hints:
            return name_text(name)
        return ".".join([self._hints.get(label, label) for label in name_text(name).split(".")])

    def _group_of(self, slot: int) -> str | None:
        names = manifest.group_slots if slot and (manifest := self._manifest()) else []
        return names[slot] if slot < len(names) else None


@lru_cache(256)
def _mnemonic(registry: str, number: int) -> str:
    import dnslib  # imported late, because it is slow to import

    return str(getattr(dnslib, registry).get(number, f"{registry.removeprefix('Q')}{number}"))
