"""The query log: a line of JSON for each query, appended to a file."""

import contextlib
import os
import select
import stat
from pathlib import Path

from appliance.errors import OperatorError
from appliance.recorder.chunks.lines import json_lines
from appliance.recorder.chunks.maker import ChunkMaker
from appliance.recorder.chunks.selection import Selection
from appliance.recorder.destination import Destination

# Under systemd these are sockets, which cannot be opened, so their descriptors are used.
OWN_DESCRIPTORS = {
    **dict.fromkeys(("/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"), 1),
    **dict.fromkeys(("/dev/stderr", "/dev/fd/2", "/proc/self/fd/2"), 2),
}


class QueryLog(Destination):
    def __init__(self, path: Path, maker: ChunkMaker) -> None:
        self._path, self._maker = path, maker
        self._pipe: int | None = None  # or any other file that is not a regular one
        self._may_be_torn = True  # a recorder may have been killed in the middle of a line

    def write(self, batch: bytes) -> None:
        if not batch:
            return
        try:
            self._append(json_lines(Selection(self._maker.chunk_of(batch))))
        except OSError as error:
            self._may_be_torn = True
            self.close()
            raise OperatorError(f"cannot write the query log {self._path}: {error.strerror}") from None

    def close(self) -> None:
        if self._pipe is not None:
            os.close(self._pipe)
            self._pipe = None

    def _append(self, lines: bytearray) -> None:
        """Open a regular file for each batch, so that a rename is enough to rotate it."""
        if self._pipe is not None:
            _write_whole_lines(self._pipe, lines)
            return
        with os.fdopen(self._open(), "wb", buffering=0) as file:
            os.set_blocking(file.fileno(), True)
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode):
                self._pipe = os.dup(file.fileno())  # a pipe's reader would take a close for the end
                _write_whole_lines(self._pipe, lines)
                return
            if self._may_be_torn and not self._ends_with_a_line(status.st_size):
                lines.insert(0, ord("\n"))
            try:
                _write_all(file.fileno(), lines)
            except OSError:
                with contextlib.suppress(OSError):  # the whole batch is written again later
                    file.truncate(min(status.st_size, os.fstat(file.fileno()).st_size))
                raise
        self._may_be_torn = False

    def _open(self) -> int:
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK  # or opening a pipe with no reader would hang
        own = OWN_DESCRIPTORS.get(str(self._path))
        return os.dup(own) if own and not self._path.is_file() else os.open(self._path, flags, 0o640)

    def _ends_with_a_line(self, size: int) -> bool:
        with contextlib.suppress(OSError), self._path.open("rb") as file:
            return not size or os.pread(file.fileno(), 1, size - 1) == b"\n"
        return True


def _write_whole_lines(pipe: int, lines: bytearray) -> None:
    """A pipe takes so little either whole or not at all, so a recorder that ends while it waits tears no line."""
    start = 0
    while start < len(lines):
        end = lines.rfind(b"\n", start, start + select.PIPE_BUF) + 1 or lines.index(b"\n", start) + 1
        _write_all(pipe, lines[start:end])
        start = end


def _write_all(descriptor: int, data: bytearray) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(descriptor, rest) :]
