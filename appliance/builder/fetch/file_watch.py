"""Noticing that a file has changed, and that its writer is done.

Files are polled, which works on every file system and through swapped symbolic links. inotify adds the one thing that
polling cannot tell: that a writer who pauses still has the file open. It also says which files to look at first,
when there are too many to look at all of them each time.

That is only a hint. Setting a file's time, or truncating it by name, gives a MODIFY that no CLOSE_WRITE follows, and
some programs never close their files. So a file that stands still for long enough is read in any case.
"""

import asyncio
import contextlib
import logging
import os
import stat
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

from asyncinotify import Inotify, Mask

from appliance.sources.text import is_database
from appliance.system.logs import about
from workers.ticks import until_tick

log = logging.getLogger(__name__)

WRITER_SECONDS = 60.0  # how long a writer may pause before its file is read as it is
TOUCH_SECONDS = 2.0  # the same, if the file is as long as when it was last whole, and so was most likely only touched
_POLL_SECONDS = 0.5
_FILES_A_POLL = 1000
_EVENTS = Mask.MODIFY | Mask.CLOSE_WRITE | Mask.MOVED_TO | Mask.MOVED_FROM | Mask.DELETE | Mask.EXCL_UNLINK


def file_stamp(path: str, database: bool = False) -> str:
    """A text that changes whenever the content may have changed. For a database it covers the write-ahead log too."""
    try:
        status = os.stat(path)  # noqa: PTH116 - faster than Path, and run twice a second for every file
    except OSError:
        return ""
    if database:
        with contextlib.suppress(OSError):
            if (journal := Path(f"{os.path.realpath(path)}-wal").stat()).st_size:
                return f"{status_stamp(status)} {journal.st_size} {journal.st_mtime_ns}"
    return status_stamp(status)


def status_stamp(status: os.stat_result) -> str:
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"


@dataclass(slots=True)
class _Polled:
    real: str = ""  # its path without symbolic links
    seen: str = "?"  # its stamp at the last look
    reported: str = "?"
    is_database: bool = False


class FileWatch:
    def __init__(self) -> None:
        # These three are by real path.
        self._modified: dict[str, float] = {}  # when each file that has not been closed since was last modified
        self._whole_sizes: dict[str, int | None] = {}  # each source file's size when it was last closed or read
        self._hinted: set[str] = set()  # the source files that inotify has named since the last poll
        self._inotify: Inotify | None = None

    @property
    def has_writers(self) -> bool:
        return bool(self._modified)

    def is_being_written(self, path: str) -> bool:
        file = os.path.realpath(path)
        if file not in self._modified or is_database(path):  # SQLite has its own locks
            return False
        is_touched = file_size(file) == self._whole_sizes.get(file)
        if monotonic() - self._modified[file] < (TOUCH_SECONDS if is_touched else WRITER_SECONDS):
            return True
        del self._modified[file]
        if not is_touched:
            log.warning("%s has stood still without being closed, so it is read as it is", path, extra=about(path))
        return False

    async def listen(self) -> None:
        try:
            self._inotify = Inotify()
        except OSError as error:
            log.warning("no inotify (%s), so a file is read once it has stood still", error.strerror)
            return
        with self._inotify as events:
            while True:
                event = await events.get()
                file = str(event.path)
                if event.mask & Mask.Q_OVERFLOW:
                    self._modified.clear()
                elif event.path and event.mask & Mask.MODIFY:
                    self._modified[file] = monotonic()
                elif event.path:
                    self._modified.pop(file, None)
                    if file in self._whole_sizes:
                        self._whole_sizes[file] = file_size(file)
                if file in self._whole_sizes:
                    self._hinted.add(file)

    async def poll(
        self,
        paths: Collection[str],
        served: Callable[[str], str | None],
        changed: Callable[[str], None],
        waiting: Callable[[str, bool], None],
    ) -> None:
        """Reports each file once at the start, and then whenever it has changed and stood still for one period.

        A file is not reported at the start if `served` returns its stamp. `waiting` is told, for each file that has
        changed, whether that report waits for a writer. `paths` may change.
        """
        polled, turns, due = dict[str, _Polled](), deque[str](), set[str]()
        whole_sizes, self._whole_sizes = self._whole_sizes, {}
        while paths:
            folders: dict[str, str] = {}
            if len(polled) != len(paths) or not turns:
                polled = {path: polled.get(path) or self._begin(path, served(path), folders, due) for path in paths}
                self._whole_sizes |= {file: size for file, size in whole_sizes.items() if file in self._whole_sizes}
                turns, whole_sizes = turns or deque(polled), {}
            due.update(turns.popleft() for _ in range(min(len(turns), _FILES_A_POLL)))
            if self._hinted:
                due.update(path for path, each in polled.items() if each.real in self._hinted)
                self._hinted.clear()
            for path in due & polled.keys():
                file, before = polled[path], polled[path].seen
                file.seen = file_stamp(path, file.is_database)
                if file.seen != before:
                    file.real, file.is_database = self._watch_around(path, folders), is_database(path)
                if file.seen != file.reported and (file.seen == before or file.is_database):
                    waiting(path, is_open := self.is_being_written(path))
                    if not is_open:
                        file.reported, self._whole_sizes[file.real] = file.seen, file_size(path)
                        changed(path)
            due = {path for path in due if path in polled and polled[path].seen != polled[path].reported}
            await asyncio.sleep(_POLL_SECONDS if due else until_tick(_POLL_SECONDS))

    def watch_folder(self, folder: str) -> str:
        """Returns its real path."""
        real = os.path.realpath(folder)
        with contextlib.suppress(OSError):
            if self._inotify:
                self._inotify.add_watch(real, _EVENTS)
        return real

    def _begin(self, path: str, stamp: str | None, folders: dict[str, str], due: set[str]) -> _Polled:
        """Begins to poll a file, which is known to be served with this stamp, or else is `due`."""
        if stamp is None:
            due.add(path)
        return _Polled(self._watch_around(path, folders), stamp or "?", stamp or "?")

    def _watch_around(self, path: str, folders: dict[str, str]) -> str:
        """Returns the file's real path. `folders` has those of the folders that this poll has watched already."""
        try:
            status = os.lstat(path)
        except OSError:
            status = None
        is_link = not status or stat.S_ISLNK(status.st_mode)
        folder, name = os.path.split(os.path.realpath(path) if is_link else path)
        if folder not in folders:
            folders[folder] = self.watch_folder(folder)  # in each poll, since one that was made anew has lost its watch
        file = f"{folders[folder].rstrip('/')}/{name}"
        if file not in self._whole_sizes:
            size = status.st_size if status and not is_link else file_size(file)
            self._whole_sizes[file] = None if file in self._modified else size
        return file


def file_size(path: str) -> int | None:
    try:
        return os.stat(path).st_size  # noqa: PTH116 - as in `file_stamp`
    except OSError:
        return None
