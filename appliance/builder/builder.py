"""The builder: decides when sources are read, and when what was read is published."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable

from appliance.builder.feeds import Feed, Reader, by_lane, commit, sources_of
from appliance.builder.publisher import Served, publish
from appliance.builder.shelf import Shelf, delete
from appliance.config.schema import Config
from appliance.errors import OperatorError
from appliance.store.etcd import EtcdStore, open_store
from shm.word import Word

log = logging.getLogger(__name__)

_START_PATIENCE = 1.0  # for files changed since the last run, before their older versions are served meanwhile
_RECONCILE_SECONDS = 30.0  # a watch can miss an event, so the store is read this often regardless
_RETRY_SECONDS = 2.0


class Builder:
    def __init__(self, config: Config, shelf: Shelf, announced: Word, tasks: asyncio.TaskGroup) -> None:
        self.config = config
        self.shelf = shelf
        self.store = open_store(config)
        self.feeds = {key: Feed(key, location.written, shelf) for key, location in sources_of(config).items()}
        self.served: Served | None = None
        self.failure: str | None = None  # why what was last committed is not published
        self._announced = announced
        self._tasks = tasks
        self._reader = Reader()
        self._incoming: list[Feed] = []  # of a configuration that is not in force yet
        self._followers: list[asyncio.Task[None]] = []
        self._retry: asyncio.Task[None] | None = None
        self._configuring = asyncio.Lock()
        self._publishing = asyncio.Lock()

    @property
    def errors(self) -> list[str]:
        """Those that are no one source's."""
        return [self.failure] if self.failure else self.served.names.refused if self.served else []

    async def start(self) -> None:
        """Publish the first generation. Only sources that have no last good version can hold it up, or fail it."""
        async with self._configuring:
            known = [feed for feed in self.feeds.values() if feed.committed]
            unknown = [feed for feed in self.feeds.values() if not feed.committed]
            files = by_lane(feed for feed in known if not feed.key.in_store)
            await self._reader.read(unknown, self.store)
            _require_files(unknown)
            commit(unknown)
            if files:
                await asyncio.wait(
                    [self._tasks.create_task(self._update(lane, None)) for lane in files], timeout=_START_PATIENCE
                )
            await self._publish(first=True)
            if self.served is None:
                raise OperatorError(self.failure)
            self._follow_store()

    async def reload(self, config: Config, on_accepted: Callable[[], None]) -> list[str]:
        """Put `config` in force and read every source again. Returns the errors of sources left at older versions.

        If a file that it adds cannot be read, this raises and nothing changes. Hosts change in the same generation as
        the configuration. Lists that were there before follow in one more, so that a long build delays nothing else.
        """
        async with self._configuring:
            store = self.store if config.etcd == self.config.etcd else open_store(config)
            feeds = {
                key: self.feeds.get(key) or Feed(key, location.written, self.shelf)
                for key, location in sources_of(config).items()
            }
            self._incoming = [feed for key, feed in feeds.items() if key not in self.feeds]
            early = [feed for feed in feeds.values() if feed.key.kind == "hosts" or feed in self._incoming]
            try:
                await self._reader.read(early, store)
                _require_files(self._incoming)
            finally:
                self._incoming = []
            self.config, self.feeds, self.store = config, feeds, store
            on_accepted()
            commit(early)
            self._follow_store()
            await self._publish()
        late = [feed for feed in feeds.values() if feed not in early]
        await self._reader.read(late, store)
        commit(late)
        await self._publish()  # even with nothing new: what another task committed may still be on its way
        return [error for feed in feeds.values() for error in feed.errors] + self.errors

    def _follow_store(self) -> None:
        for follower in self._followers:
            follower.cancel()
        lanes = by_lane(feed for feed in self.feeds.values() if feed.key.in_store)
        self._followers = [self._tasks.create_task(self._follow(self.store, lane)) for lane in lanes if self.store]

    async def _follow(self, store: EtcdStore, feeds: list[Feed]) -> None:
        """Changes that come while one is being built fold into the next build."""
        changed = asyncio.Event()
        async with asyncio.TaskGroup() as watching:
            watching.create_task(store.watch([feed.key.target for feed in feeds], changed.set))
            while True:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_RETRY_SECONDS if store.error else _RECONCILE_SECONDS):
                        await changed.wait()
                changed.clear()
                await self._update(feeds, store)

    async def _update(self, feeds: list[Feed], store: EtcdStore | None) -> None:
        await self._reader.read(feeds, store)
        if any(feed.latest is not feed.committed for feed in feeds):
            commit(feeds)
            await asyncio.shield(self._tasks.create_task(self._publish()))  # a publication is never cut short

    async def _publish(self, first: bool = False) -> None:
        async with self._publishing:
            if self.served is None and not first:
                return
            sources = {key: feed.committed for key, feed in self.feeds.items() if feed.committed}
            try:
                served = await publish(self.shelf, self.config, sources, self._announced.value)
            except OperatorError as error:
                self._publish_later(str(error))
            else:
                self.served, self.failure = served, None
                if served.manifest.generation != self._announced.value:
                    self._announced.announce(served.manifest.generation)
                    log.info("generation %d published", served.manifest.generation)
            if self.served:
                await asyncio.to_thread(delete, self.shelf.all_but(self._segments_in_use(self.served)))

    def _publish_later(self, failure: str) -> None:
        async def retry() -> None:
            await asyncio.sleep(_RETRY_SECONDS)
            self._retry = None
            await self._publish()

        if self.served and failure != self.failure:
            log.error("%s; generation %d serves on", failure, self.served.manifest.generation)
        self.failure = failure
        self._retry = self._retry or self._tasks.create_task(retry())

    def _segments_in_use(self, served: Served) -> set[str]:
        published = {served.manifest.names, *(built.segment for built in served.sources.values())}
        return published.union(*(feed.segments for feed in [*self.feeds.values(), *self._incoming]))


def _require_files(feeds: Iterable[Feed]) -> None:
    """A store may be down for a while, and is waited for. A file that cannot be read is a mistake to report now."""
    for feed in feeds:
        if feed.failure and not feed.key.in_store:
            raise OperatorError(feed.failure)
