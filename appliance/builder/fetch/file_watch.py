"""Noticing that a file has changed, and that its writer is done.

Files are polled, which works on every file system and through swapped symbolic links. inotify adds the one thing that
polling cannot tell: that a writer who pauses still has the file open.

That is only a hint. Setting a file's time, or truncating it by name, gives a MODIFY that no CLOSE_WRITE follows, and
some programs never close their files. So a file that stands still for long enough is read in any case.
"""

import asyncio
import contextlib
import logging
import os
from collections.abc import Callable, Collection
from pathlib import Path
from time import monotonic

from asyncinotify import Inotify, Mask

from appliance.sources.text import is_database
from appliance.system.logs import about

log = logging.getLogger(__name__)

WRITER_SECONDS = 60.0  # how long a writer may pause before its file is read as it is
TOUCH_SECONDS = 2.0  # the same, if the file is as long as when it was last whole, and so was most likely only touched
_POLL_SECONDS = 0.5
_EVENTS = Mask.MODIFY | Mask.CLOSE_WRITE | Mask.MOVED_TO | Mask.MOVED_FROM | Mask.DELETE | Mask.EXCL_UNLINK


def file_stamp(path: str, database: bool = False) -> str:
    """A text that changes whenever the content may have changed. For a database it covers the write-ahead log too."""
    try:
        status = os.stat(path)  # noqa: PTH116 - faster than Path, and run twice a second for every file
    except OSError:
        return ""
    stamp = f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    with contextlib.suppress(OSError):
        if database and (journal := Path(f"{os.path.realpath(path)}-wal").stat()).st_size:
            stamp += f" {journal.st_size} {journal.st_mtime_ns}"
    return stamp


class FileWatch:
    def __init__(self) -> None:
        self._modified: dict[Path, float] = {}  # when each file that has not been closed since was last modified
        self._whole_sizes: dict[Path, int | None] = {}  # each source file's size when it was last closed or read
        self._inotify: Inotify | None = None

    def is_being_written(self, path: str) -> bool:
        file = _real(path)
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
                if event.mask & Mask.Q_OVERFLOW:
                    self._modified.clear()
                elif event.path and event.mask & Mask.MODIFY:
                    self._modified[event.path] = monotonic()
                elif event.path:
                    self._modified.pop(event.path, None)
                    if event.path in self._whole_sizes:
                        self._whole_sizes[event.path] = file_size(event.path)

    async def poll(
        self, paths: Collection[str], changed: Callable[[str], None], waiting: Callable[[str, bool], None]
    ) -> None:
        """Reports each file once at the start, and then whenever it has changed and stood still for one period.

        `waiting` is told, for each file that has changed, whether that report waits for a writer. `paths` may change.
        """
        seen = dict.fromkeys(paths, "?")
        reported, databases = dict(seen), set[str]()
        files = set(map(_real, seen))
        self._whole_sizes = {file: size for file, size in self._whole_sizes.items() if file in files}
        while seen := {path: seen.get(path, "?") for path in paths}:
            reported = {path: reported.get(path, "?") for path in seen}
            for path, before in seen.items():
                seen[path] = stamp = file_stamp(path, path in databases)
                if stamp != before:
                    self._watch_around(path)
                    (databases.add if is_database(path) else databases.discard)(path)
                if stamp != reported[path] and (stamp == before or path in databases):
                    waiting(path, is_open := self.is_being_written(path))
                    if not is_open:
                        reported[path], self._whole_sizes[_real(path)] = stamp, file_size(Path(path))
                        changed(path)
            await asyncio.sleep(_POLL_SECONDS)

    def _watch_around(self, path: str) -> None:
        file = _real(path)
        self._whole_sizes.setdefault(file, None if file in self._modified else file_size(file))
        with contextlib.suppress(OSError):
            if self._inotify:  # each time, since a directory that was made anew has lost its watch
                self._inotify.add_watch(file.parent, _EVENTS)


def _real(path: str) -> Path:
    """Unlike Path.resolve, this does not raise for a loop of symbolic links."""
    return Path(os.path.realpath(path))


def file_size(file: Path) -> int | None:
    try:
        return file.stat().st_size
    except OSError:
        return None
