"""The builder decides when sources are read, and when what was read is published.

Reading a feed makes a segment, committing the feed selects that segment, and publishing makes a generation of all that
is committed. Feeds that are committed together therefore appear together.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable
from itertools import chain
from typing import Any

from appliance.builder.compile.build_record import Built, SourceKey
from appliance.builder.compile.segment_dir import SegmentDir, delete
from appliance.builder.fetch.feed import Feed, commit
from appliance.builder.fetch.fetcher import Fetcher
from appliance.builder.fetch.files import Files
from appliance.builder.fetch.place import FetchContext
from appliance.builder.fetch.schedule import follow, keep_running
from appliance.builder.fetch.store_keys import RECONCILE_SECONDS, StoreKeys
from appliance.builder.globs import Globs
from appliance.builder.plan.plan import Plan
from appliance.builder.publish.merge import Merge, is_due
from appliance.builder.publish.name_tables import NameTables
from appliance.builder.publish.publication import Served, publish, restore_versions
from appliance.builder.publish.serials import Serials
from appliance.errors import OperatorError
from appliance.sources.text import MAX_SAMPLES
from appliance.store.back_end import open_store
from appliance.store.interface import Change, StoreError, covers
from appliance.store.layout import layout_of
from shm.board.word import Word
from shm.segment import SegmentError

log = logging.getLogger(__name__)

_START_WAIT_SECONDS = 1.0  # for sources that changed since the last run; after it, a start serves their older versions
_DOWNLOAD_WAIT_SECONDS = 3.0  # for a URL that was never fetched; after it, the appliance starts without that source
_RETRY_SECONDS = 2.0
_MERGE_RETRY_SECONDS = 30.0


class Builder:
    def __init__(
        self,
        plan: Plan,
        segment_dir: SegmentDir,
        announced: Word,
        tasks: asyncio.TaskGroup,
        on_served: Callable[[Served], None],
    ) -> None:
        """`announced` is the board's generation number, on which the workers sleep."""
        self.plan = plan
        self.segment_dir = segment_dir
        self.store = open_store(plan.config)
        self.fetcher = Fetcher(FetchContext(segment_dir.state_dir, plan.config, self.store, self._on_serials))
        self.feeds = {key: Feed(source, segment_dir, known_bad=None) for key, source in plan.sources.items()}
        self.serials = Serials(self.store, layout_of(plan.config).serials, restore_versions(segment_dir))
        self.publications = 0
        self.publishing_seconds = 0.0
        self.served: Served | None = None
        self.failure: str | None = None  # why the last publication failed
        self._announced = announced
        self._tasks = tasks
        self._on_served = on_served
        self._tables = NameTables(segment_dir)
        self._merge: Merge | None = None  # that is under way
        self._incoming: list[Feed] = []  # the new feeds of a configuration that is not in force yet
        self._follower: asyncio.Task[None] | None = None
        self._retry: asyncio.Task[None] | None = None
        self.started = asyncio.Event()
        self._serials_moved = asyncio.Event()
        self._published = asyncio.Event()
        self._configuring = asyncio.Lock()
        self._publishing = asyncio.Lock()
        self._requests = self._requests_met = 0

    @property
    def errors(self) -> list[str]:
        """The errors that belong to no one source."""
        of_table = [self.failure] if self.failure else self.served.names.refused if self.served else []
        return of_table + self.plan.errors[:MAX_SAMPLES]

    async def start(self) -> None:
        """Publishes the first generation. Only sources without a last good version can hold it up, or fail it."""
        fetcher = self.fetcher
        for place in fetcher.places.values():
            self._tasks.create_task(keep_running(place.run, []))
        async with self._configuring:
            feeds, last_good = list(self.feeds.values()), self._committed()
            # Delete what killed builds have left first, because the disk may have no other room.
            kept = [*last_good.values(), *self.segment_dir.restored.values(), *self.segment_dir.derived.values()]
            await asyncio.to_thread(delete, self.segment_dir.all_but({file for built in kept for file in built.files}))
            offline = {feed for feed in feeds if fetcher.place_of(feed).is_readable_offline(feed)}
            never_built = [feed for feed in feeds if not feed.committed]
            slow = [feed for feed in never_built if fetcher.place_of(feed).is_slow and feed not in offline]
            awaited = [feed for feed in never_built if feed not in slow]
            maybe_changed = [feed for feed in feeds if feed.committed and feed in offline]
            downloads = [self._tasks.create_task(self._update([feed])) for feed in slow]
            await self._read(awaited, are_new=True)
            commit(awaited)
            updates = [
                self._tasks.create_task(self._update(group, no_wait=True))
                for group in fetcher.in_batches(maybe_changed)
            ]
            await asyncio.gather(_wait(downloads, _DOWNLOAD_WAIT_SECONDS), _wait(updates, _START_WAIT_SECONDS))
            await self._publish_first(last_good)
            self._follow()
            self.started.set()
            self._tasks.create_task(self._settle_serials())
            self._tasks.create_task(self._merge_overlays())
            globs = Globs(lambda: self.plan, self._put_in_force, fetcher.place(Files))
            self._tasks.create_task(globs.follow(self._configuring))

    async def reload(self, plan: Plan, on_accepted: Callable[[], Awaitable[list[str]]]) -> list[str]:
        """Puts `plan` in force and reads every source again. Returns the errors of sources left at older versions.

        If a file that the plan adds cannot be read, this raises OperatorError and nothing changes. Local names change
        in the same generation as the configuration. URLs, and lists that were there before, each follow when ready.

        A secondary zone that was there before has no say, since its primaries may be other people's.
        """
        async with self._configuring:
            excused = {feed for feed in self.feeds.values() if feed.source.origin and not feed.accepts_next}
            late = await self._put_in_force(plan)
            errors = await on_accepted()
            feeds = self.feeds
        await asyncio.gather(*(self._update([feed]) for feed in late))
        errors += [error for feed in feeds.values() if feed not in excused for error in feed.errors]
        await self._publish()  # even with nothing new, since another task may have committed but not yet published
        return errors + self.errors

    def accept(self, labels: list[str]) -> None:
        """Calls `Feed.accept` for the sources with these names. Raises OperatorError for one that has no error."""
        failing = [feed for feed in self.feeds.values() if feed.errors]
        named = [[feed for feed in failing if label in (feed.source.label, feed.key.target)] for label in labels]
        if not all(named):
            choices = ", ".join(sorted({feed.source.label for feed in failing})) or "none"
            raise OperatorError(f"--accept takes a source that has an error; those are: {choices}")
        for feed in chain(*named):
            feed.accept()

    async def catch_up(self, key: str, revision: int) -> list[str]:
        """Publishes a change that a command made to the store. Returns the errors that keep it from being served."""
        await self.started.wait()
        feeds = [feed for feed in self.feeds.values() if feed.key.place == StoreKeys.name]
        concerned = [feed for feed in feeds if covers(feed.key.target, key)]
        await self.fetcher.place(StoreKeys).wait_for_revision(concerned, revision)
        groups = [group for group in self.fetcher.in_groups(feeds) if set(group) & set(concerned)]
        await asyncio.gather(*map(self._update, groups))
        # Take the failures now. A later read would clear them, although its result is not published yet.
        failures = [feed.failure for feed in concerned]
        await self._publish()
        return [error for error in (*failures, self.failure) if error]

    async def publish_again(self) -> None:
        """Publishes what the time has changed, although no source has."""
        await self._publish()

    async def _put_in_force(self, plan: Plan) -> list[Feed]:
        """Publishes the plan's first generation. Returns the feeds that it has not read, since they may take long."""
        place_of = self.fetcher.place_of
        store = self.store if plan.config.etcd == self.plan.config.etcd else open_store(plan.config)
        feeds = {key: self.feeds.get(key) or Feed(source, self.segment_dir) for key, source in plan.sources.items()}
        self._incoming = [feed for key, feed in feeds.items() if key not in self.feeds]
        early, late = list[Feed](), list[Feed]()
        for key, feed in feeds.items():
            is_late = place_of(feed).is_slow or (feed.source.may_be_huge and key in self.feeds)
            (late if is_late else early).append(feed)
        try:
            await self._read([feed for feed in self._incoming if self.fetcher.must_read(feed)], are_new=True)
            await self._stop_following()
            self.fetcher.reconfigure(plan.config, store)
            for key, feed in feeds.items():
                feed.source = plan.sources[key]
            await self._read(early)
        finally:
            self._incoming = []
        if store is not self.store:
            unshared = {zone: each._replace(shared=False) for zone, each in self.serials.versions.items()}
            self.serials = Serials(store, layout_of(plan.config).serials, unshared)
        self.plan, self.feeds, self.store = plan, feeds, store
        commit(early)
        self._follow()
        await self._publish()
        return late

    async def _read(self, feeds: list[Feed], are_new: bool = False) -> None:
        """Reads with `no_wait`. Raises OperatorError for a new source that must be readable, such as a file."""
        fetcher = self.fetcher
        required = {feed for feed in feeds if are_new and fetcher.must_read(feed)}
        await asyncio.gather(
            *(fetcher.read(group, no_wait=True, quiet=group[0] in required) for group in fetcher.in_batches(feeds))
        )
        for feed in feeds:
            if feed in required and feed.failure:
                raise OperatorError(feed.failure)

    def _follow(self) -> None:
        self._follower = self._tasks.create_task(follow(self.fetcher, list(self.feeds.values()), self._update))

    async def _stop_following(self) -> None:
        if self._follower:
            self._follower.cancel()
            await asyncio.wait([self._follower])

    async def _update(self, group: list[Feed], no_wait: bool = False) -> None:
        """Reads a group, and publishes it if it has changed."""

        async def update() -> None:
            await self.fetcher.read(group, no_wait)
            if any(feed.latest is not feed.committed for feed in group):
                commit(group)
                await self._publish()

        await asyncio.shield(self._tasks.create_task(update()))  # a build or a publication is never cut short

    def _on_serials(self, changes: list[Change] | None) -> None:
        self.serials.on_changes(changes)
        self._serials_moved.set()

    async def _settle_serials(self) -> None:
        """Keeps our serials and the store's in agreement, and publishes those that change."""
        pause = _RETRY_SECONDS
        while True:
            await self._serials_moved.wait()
            self._serials_moved.clear()
            if self.serials.is_settled:
                continue
            try:
                await self.serials.settle()
            except StoreError:  # the store is down, or our etcd user may only read
                await asyncio.sleep(pause)
                pause = min(2 * pause, RECONCILE_SECONDS)
            else:
                pause = _RETRY_SECONDS
                if self.serials.is_settled:
                    await self._publish()
            self._serials_moved.set()

    async def _merge_overlays(self) -> None:
        """Keeps the name table's overlay small."""
        while True:
            await self._published.wait()
            self._published.clear()
            if not (self.served and is_due(self.served)) or self.failure:
                continue
            self._merge = Merge(self.segment_dir, self._tables, self.served)
            try:
                await self._merge.take_over(await self._merge.build(), self.feeds)
                await self._publish()
                pause = 0.0
            except OperatorError as error:
                log.warning("cannot merge the recent changes into the name table: %s; they are served as before", error)
                pause = _MERGE_RETRY_SECONDS
            self._merge = self._tables.merged = None
            await self._publish()  # which deletes the files that only the merge needed
            await asyncio.sleep(pause)

    def _committed(self) -> dict[SourceKey, Built]:
        return {key: feed.committed for key, feed in self.feeds.items() if feed.committed}

    async def _publish_first(self, last_good: dict[SourceKey, Built]) -> None:
        """Falls back to the last run's versions if the new ones cannot be published.

        A disk may have had room for a source's new segment, but none for the name table or the manifest. Publishing the
        last generation again writes nothing.
        """
        await self._publish(initial_versions=self._committed())
        if self.served is None and last_good:
            self.serials = Serials(self.store, self.serials.prefix, restore_versions(self.segment_dir))
            await self._publish(initial_versions=self._committed() | last_good)
            await self._publish()
        if self.served is None:
            raise OperatorError(self.failure)

    async def _publish(self, initial_versions: dict[SourceKey, Built] | None = None) -> None:
        """Publishes what is committed. Until there is a generation, only a call with `initial_versions` does so.

        All the calls that wait for one publication are met by the next.
        """
        self._requests = request = self._requests + 1
        async with self._publishing:
            if initial_versions is None and (self.served is None or request <= self._requests_met):
                return
            self._requests_met = self._requests if initial_versions is None else 0
            sources = self._committed() if initial_versions is None else initial_versions
            began = time.monotonic()
            try:
                served = await publish(
                    self.segment_dir, self.plan, sources, self._announced.value, self.serials, self._tables
                )
            except OperatorError as error:
                self._publish_later(str(error))
            else:
                _log_lack_of_names(self.served, served)
                self.served, self.failure = served, None
                if served.manifest.generation != self._announced.value:
                    self._announced.announce(served.manifest.generation)
                    self.publications += 1
                    self.publishing_seconds += time.monotonic() - began
                    log.info("generation %d published", served.manifest.generation)
                self._serials_moved.set()
                self._published.set()
                try:
                    self._on_served(served)
                except SegmentError as error:
                    self._publish_later(str(error))
            if self.served:
                with contextlib.suppress(OSError):  # the next publication finds the same files
                    self._delete_unused_files(self.served)

    def _publish_later(self, failure: str) -> None:
        async def retry() -> None:
            await asyncio.sleep(_RETRY_SECONDS)
            self._retry = None
            await self._publish()

        if self.served and failure != self.failure:
            log.error("%s; generation %d serves on", failure, self.served.manifest.generation)
        self.failure = failure
        self._retry = self._retry or self._tasks.create_task(retry())

    def _delete_unused_files(self, served: Served) -> None:
        """Deletes them in the background, because deleting a large file takes long."""
        feeds = [*self.feeds.values(), *self._incoming]
        in_use = {file for built in [*served.derived, *served.sources.values()] for file in built.files}
        in_use |= self._merge.files if self._merge else set()
        unused = self.segment_dir.all_but(in_use.union(*(feed.segments for feed in feeds)))
        unused += self.fetcher.unused_files(feeds)
        if unused:
            self._tasks.create_task(asyncio.to_thread(delete, unused))


def _log_lack_of_names(before: Served | None, now: Served) -> None:
    if now.manifest.lacks_names and not (before and before.manifest.lacks_names):
        log.warning("not ready: a source of local names has never been read, so some queries get SERVFAIL")
    elif before and before.manifest.lacks_names and not now.manifest.lacks_names:
        log.info("every source of local names has now been read")


async def _wait(tasks: list[asyncio.Task[Any]], seconds: float) -> None:
    if tasks:
        await asyncio.wait(tasks, timeout=seconds)
