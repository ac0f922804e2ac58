"""Sources that are files."""

import asyncio
import os
import stat
import time
from collections.abc import Awaitable
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

from appliance.builder.compile.build_record import Built
from appliance.builder.compile.bundles import MAX_PART_WEIGHT
from appliance.builder.fetch.feed import Feed
from appliance.builder.fetch.file_watch import TOUCH_SECONDS, FileWatch, file_size, file_stamp, status_stamp
from appliance.builder.fetch.place import FetchContext, Outcome, Place, Wake, outcome_of
from appliance.sources.text import GZIP_MAGIC, Document, SourceError, is_database, stat_file

_READ_ATTEMPTS = 3  # for a file that changes while it is read
_WAITING = "waiting for its writer to close it"


class _Small(NamedTuple):
    """A small file that includes no other, as one call has found it."""

    stamp: str
    data: bytes | None  # None if that is the stamp of the feed's last good version


class Files(Place):
    name = "file"
    must_be_readable = True

    def __init__(self, context: FetchContext) -> None:
        super().__init__(context)
        self._watch = FileWatch()
        self._included: WeakKeyDictionary[Feed, tuple[str, list[str]]] = WeakKeyDictionary()  # a stamp, and the files
        self._readers: dict[str, set[Feed]] = {}  # of each file that is watched
        self._reading = asyncio.Lock()  # threads that read many small files at once mostly wait for the GIL

    def can_batch(self, feed: Feed) -> bool:
        return feed.source.may_be_many

    async def read_group(self, group: list[Feed], no_wait: bool) -> list[Outcome]:
        if not group[0].source.may_be_many:
            return await super().read_group(group, no_wait)
        async with self._reading:
            found = await asyncio.to_thread(list, map(_read_small, group))
        outcomes: list[Outcome | None] = []
        reads: list[Awaitable[Outcome]] = []
        for feed, small in zip(group, found, strict=True):
            same = None
            if not small or self.is_changing(feed):
                reads.append(outcome_of(feed, self.read(feed, no_wait)))
            else:
                self._include(feed, small.stamp, [])
                if small.data is not None:
                    documents = [Document(feed.source.label, data=small.data)]
                    reads.append(outcome_of(feed, feed.build_values(small.stamp, documents)))
                else:
                    same = feed.latest
            outcomes.append(same)
        rest = iter(await asyncio.gather(*reads))
        return [outcome or next(rest) for outcome in outcomes]

    async def read(self, feed: Feed, no_wait: bool) -> Built:
        path, label = feed.key.target, feed.source.label
        for _ in range(_READ_ATTEMPTS):
            await self._wait_for_writer(feed)
            stat_file(label, path)
            database = is_database(path)
            await self._find_included(feed)
            stamp = self._stamp(feed, database)
            included_bytes = sum(file_size(each) or 0 for each in self._files_of(feed)[1:])
            try:
                built = await feed.build_file(Document(label, path), stamp, included_bytes)
            except SourceError:
                if stamp == self._stamp(feed, database):
                    raise
                continue  # the error may come from reading two versions as one
            if built is feed.latest or database:  # read_database sees to it that a database is read whole
                return built
            is_whole = stamp == self._stamp(feed) == self._included.get(feed, (stamp,))[0]
            if is_whole and not self.is_changing(feed):
                return built
        raise SourceError(f"{label}: it keeps changing while it is read")

    def _files_of(self, feed: Feed) -> list[str]:
        return [feed.key.target, *self._included.get(feed, ("", []))[1]]

    def _stamp(self, feed: Feed, database: bool = False) -> str:
        return " + ".join(file_stamp(path, database) for path in self._files_of(feed))

    async def _find_included(self, feed: Feed) -> None:
        """Search the feed's files again if any has changed, and watch those that they now include."""
        for _ in range(_READ_ATTEMPTS if feed.source.may_include else 0):
            stamp = self._stamp(feed)
            if feed in self._included and self._included[feed][0] == stamp:
                return
            # If other files are found, the stamp differs and they are searched.
            self._include(feed, stamp, await asyncio.to_thread(feed.source.included_files, feed.key.target))

    def _include(self, feed: Feed, stamp: str, included: list[str]) -> None:
        is_watched = feed in self._readers.get(feed.key.target, ())
        before = self._files_of(feed) if is_watched else []
        self._included[feed] = stamp, included
        if is_watched:
            self._rewatch(feed, before)

    def _rewatch(self, feed: Feed, before: list[str]) -> None:
        for path in set(before) - set(self._files_of(feed)):
            self._readers[path].discard(feed)
            if not self._readers[path]:
                del self._readers[path]
        for path in self._files_of(feed):
            self._readers.setdefault(path, set()).add(feed)

    async def _wait_for_writer(self, feed: Feed) -> None:
        """A reload may come at any moment. It waits long enough for a file that was only touched to count as closed."""
        deadline = time.monotonic() + TOUCH_SECONDS + 0.5
        while path := next(filter(self._watch.is_being_written, self._files_of(feed)), None):
            if time.monotonic() > deadline:
                label = feed.source.label if path == feed.key.target else path
                raise SourceError(f"{label}: its writer has not closed it yet")
            await asyncio.sleep(0.05)

    def is_changing(self, feed: Feed) -> bool:
        return self._watch.has_writers and any(map(self._watch.is_being_written, self._files_of(feed)))

    async def watch(self, feeds: list[Feed], wake: Wake) -> None:
        self._readers = {}
        for feed in feeds:
            self._rewatch(feed, [])

        def served(path: str) -> str | None:
            """The stamp with which the file was just read, if it is the whole source of a zone and had no error."""
            feed, *others = self._readers[path]
            stamp, included = self._included.get(feed, (None, []))
            return None if others or included or path != feed.key.target or feed.failure else stamp

        def changed(path: str) -> None:
            for feed in self._readers[path]:
                if not feed.source.is_optional or os.path.lexists(feed.key.target):  # else its glob will drop it
                    wake(feed)

        def waiting(path: str, is_open: bool) -> None:
            for feed in self._readers[path]:
                if is_open or feed.progress == _WAITING:
                    feed.progress = _WAITING if is_open else None

        await self._watch.poll(self._readers, served, changed, waiting)

    def watch_folders(self, folders: list[Path]) -> None:
        """Has writers noticed in these folders, also while no source is in them."""
        for folder in folders:
            self._watch.watch_folder(str(folder))

    async def run(self) -> None:
        await self._watch.listen()


def _read_small(feed: Feed) -> _Small | None:
    """Returns None for a file that needs more care, or that cannot be read. This runs on a thread."""
    path = feed.key.target
    try:
        status = os.stat(path)  # noqa: PTH116 - faster than Path
        stamp = status_stamp(status)
        if feed.latest and feed.unchanged(stamp):  # had it included others, their stamps would be there too
            return _Small(stamp, None)
        if not stat.S_ISREG(status.st_mode) or status.st_size > MAX_PART_WEIGHT:
            return None
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            data = os.read(descriptor, status.st_size + 1)
            is_whole = len(data) == status.st_size and status_stamp(os.fstat(descriptor)) == stamp
        finally:
            os.close(descriptor)
    except OSError:
        return None
    is_plain = b"\0" not in data and not data.startswith(GZIP_MAGIC) and b"$include" not in data.lower()
    return _Small(stamp, data) if is_whole and is_plain else None
