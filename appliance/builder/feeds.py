"""Feeds: each source's way from its location to a segment.

Reading a feed changes nothing that is served. Its result waits in `latest` until it is committed, so that sources that
were read together are published together.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Iterable

import msgspec
import xxhash

from appliance import VERSION
from appliance.builder.jobs import IndexBlocklist, Job, ParseHosts
from appliance.builder.ledger import Built, SourceKey
from appliance.builder.running import run_job
from appliance.builder.shelf import Shelf
from appliance.config.schema import Blocklist, Config
from appliance.config.values import Location
from appliance.errors import OperatorError
from appliance.sources.text import Document, SourceError, stat_file
from appliance.store.etcd import EtcdStore, StoreError

log = logging.getLogger(__name__)

_READ_ATTEMPTS = 3  # for a file that changes while it is read
_GZIP_RATIO = 8  # a file's weight is its size, or this many times that if it may be compressed


def list_key(entry: Blocklist) -> SourceKey:
    return SourceKey("blocklist", entry.source.in_store, entry.source.target, entry.match)


def sources_of(config: Config) -> dict[SourceKey, Location]:
    hosts = {SourceKey("hosts", source.in_store, source.target): source for source in config.hosts.sources}
    return hosts | {list_key(entry): entry.source for entry in config.blocklist}


class Feed:
    def __init__(self, key: SourceKey, label: str, shelf: Shelf) -> None:
        self.key = key
        self.label = label
        self.committed = self.latest = shelf.restored.pop(key, None)  # both are good versions
        self.failure: str | None = None  # of the last read
        self._shelf = shelf
        self._writing = ""

    @property
    def errors(self) -> list[str]:
        return [self.failure] if self.failure else self.latest.refused if self.latest else []

    @property
    def segments(self) -> set[str]:
        """Those that must not be deleted."""
        return {self._writing, *(built.segment for built in (self.committed, self.latest) if built)}

    async def build_from_file(self) -> Built:
        stamp, size = self._stat()
        for _ in range(_READ_ATTEMPTS):
            built = await self._build(stamp, [Document(self.label, path=self.key.target)], size)
            stamp, size = self._stat()
            if stamp == built.stamp:
                return built
        raise SourceError(f"{self.label}: it keeps changing while it is read")

    async def build_from_values(self, values: dict[str, bytes]) -> Built:
        encoded = msgspec.msgpack.encode(values)
        documents = [Document(f"store:{key}", data=value) for key, value in values.items()]
        return await self._build(f"{VERSION} {xxhash.xxh3_128_hexdigest(encoded)}", documents, len(encoded))

    def settle(self, outcome: Built | OperatorError) -> None:
        known_errors = self.errors
        if isinstance(outcome, OperatorError):
            self.failure = str(outcome)
        else:
            if outcome is not self.latest and not outcome.refused:
                level = logging.WARNING if outcome.skipped and not outcome.rules else logging.INFO
                log.log(level, "%s: %d rules, %d lines skipped", self.label, outcome.rules, outcome.skipped)
            self.failure, self.latest = None, outcome
        for error in self.errors:
            if error not in known_errors and (
                self.committed or self.key.in_store
            ):  # else the caller gives up, and says
                log.error("%s%s", error, "; the last good version serves on" if self.committed else "")

    def _stat(self) -> tuple[str, int]:
        status = stat_file(self.label, self.key.target)
        stamp = f"{VERSION} {status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
        return stamp, status.st_size * (_GZIP_RATIO if self.key.target.endswith(".gz") else 1)

    async def _build(self, stamp: str, documents: list[Document], size: int) -> Built:
        previous = self.latest if self.latest and self._shelf.size(self.latest.segment) else None
        if previous and previous.stamp == stamp:
            return previous
        path = self._shelf.new_path(self.key.kind)
        self._writing = path.name
        job: Job
        if self.key.kind == "hosts":
            fallback = str(self._shelf.directory / previous.segment) if previous and self.key.in_store else None
            job = ParseHosts(str(path), stamp, documents, fallback)
        else:
            had_rules = bool(previous and previous.rules)
            job = IndexBlocklist(str(path), stamp, documents, self.key.match, self._shelf.hash_key, had_rules)
        return await run_job(job, size)


class Reader:
    """Reads feeds in lanes by kind and place: one read at a time in each, and no lane waits for another."""

    def __init__(self) -> None:
        self._lanes: defaultdict[tuple[str, bool], asyncio.Lock] = defaultdict(asyncio.Lock)

    async def read(self, feeds: Iterable[Feed], store: EtcdStore | None) -> None:
        await asyncio.gather(*(self._read_lane(group, store) for group in by_lane(feeds)))

    async def _read_lane(self, feeds: list[Feed], store: EtcdStore | None) -> None:
        key = feeds[0].key
        outcomes: list[Built | OperatorError] = []
        async with self._lanes[key.kind, key.in_store]:
            try:
                snapshot = await store.read([feed.key.target for feed in feeds]) if store and key.in_store else None
            except StoreError as error:
                outcomes = [SourceError(f"{feed.label}: {error}") for feed in feeds]
            else:
                for number, feed in enumerate(feeds):
                    try:
                        built = await (feed.build_from_values(snapshot[number]) if snapshot else feed.build_from_file())
                        outcomes.append(built)
                    except OperatorError as error:
                        outcomes.append(error)
            for feed, outcome in zip(feeds, outcomes, strict=True):  # all at once: they are one revision of the store
                feed.settle(outcome)


def by_lane(feeds: Iterable[Feed]) -> list[list[Feed]]:
    lanes = defaultdict(list)
    for feed in feeds:
        lanes[feed.key.kind, feed.key.in_store].append(feed)
    return list(lanes.values())


def commit(feeds: Iterable[Feed]) -> None:
    for feed in feeds:
        feed.committed = feed.latest
