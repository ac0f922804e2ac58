"""Sources that are files."""

import asyncio
import time
from pathlib import Path
from weakref import WeakKeyDictionary

from appliance.builder.compile.build_record import Built
from appliance.builder.fetch.feed import Feed
from appliance.builder.fetch.file_watch import TOUCH_SECONDS, FileWatch, file_size, file_stamp
from appliance.builder.fetch.place import FetchContext, Place, Wake
from appliance.sources.text import Document, SourceError, is_database, stat_file

_READ_ATTEMPTS = 3  # for a file that changes while it is read
_WAITING = "waiting for its writer to close it"


class Files(Place):
    name = "file"
    must_be_readable = True

    def __init__(self, context: FetchContext) -> None:
        super().__init__(context)
        self._watch = FileWatch()
        self._included: WeakKeyDictionary[Feed, tuple[str, list[str]]] = WeakKeyDictionary()  # a stamp, and the files
        self._readers: dict[str, set[Feed]] = {}  # of each file that is watched

    async def read(self, feed: Feed, no_wait: bool) -> Built:
        path, label = feed.key.target, feed.source.label
        for _ in range(_READ_ATTEMPTS):
            await self._wait_for_writer(feed)
            stat_file(label, path)
            database = is_database(path)
            await self._find_included(feed)
            stamp = self._stamp(feed, database)
            included_bytes = sum(file_size(Path(each)) or 0 for each in self._files_of(feed)[1:])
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
            before, stamp = self._files_of(feed), self._stamp(feed)
            if feed in self._included and self._included[feed][0] == stamp:
                return
            found = await asyncio.to_thread(feed.source.included_files, feed.key.target)
            self._included[feed] = stamp, found  # if other files were found, the stamp differs and they are searched
            if feed in self._readers.get(feed.key.target, ()):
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
        return any(map(self._watch.is_being_written, self._files_of(feed)))

    async def watch(self, feeds: list[Feed], wake: Wake) -> None:
        self._readers = {}
        for feed in feeds:
            self._rewatch(feed, [])

        def changed(path: str) -> None:
            for feed in self._readers[path]:
                wake(feed)

        def waiting(path: str, is_open: bool) -> None:
            for feed in self._readers[path]:
                if is_open or feed.progress == _WAITING:
                    feed.progress = _WAITING if is_open else None

        await self._watch.poll(self._readers, changed, waiting)

    async def run(self) -> None:
        await self._watch.listen()
