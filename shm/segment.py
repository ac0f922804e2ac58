"""Segments: immutable files that are mapped, never copied.

A segment is one MessagePack document (`_Document`). Its arrays start on cache-line boundaries and are decoded as views
into the mapping, which lasts until the last such view is dropped. The checksum comes last and covers every byte before
it, so a segment larger than memory is written in one pass.
"""

import contextlib
import mmap
import os
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeVar

import msgspec
import xxhash

ALIGNMENT = 64
MAX_ARRAY_BYTES = 2**32 - 1  # MessagePack's limit for one binary field
_CHECKSUM_BYTES = 8
_READ_BYTES = 2**18

Bytes = bytes | bytearray | memoryview
_Head = TypeVar("_Head")


class SegmentError(Exception):
    """The segment is missing, damaged or of another format, and must be built again."""


class Format(NamedTuple):
    kind: str
    version: int


class _Array(msgspec.Struct, array_like=True):
    padding: bytes
    data: memoryview


class _Document(msgspec.Struct, array_like=True):
    kind: str
    version: int
    arrays: list[_Array]
    head: msgspec.Raw
    checksum: bytes


_DOCUMENT = msgspec.msgpack.Decoder(_Document)


class Segment:
    """A segment, mapped read-only. Opening it checks its framing and format; only `verify` reads every byte."""

    def __init__(self, path: Path, expected: Format) -> None:
        self.path = path
        try:
            with path.open("rb") as file:
                self._mapping = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
            self._document = _DOCUMENT.decode(self._mapping)
        except OSError as error:
            raise SegmentError(f"{path}: {error.strerror}") from None
        except (ValueError, RecursionError, msgspec.DecodeError) as error:
            raise SegmentError(f"{path}: damaged: {error}") from None
        kind, version = self._document.kind, self._document.version
        if (kind, version) != expected:
            raise SegmentError(
                f"{path}: holds {kind} version {version}, not {expected.kind} version {expected.version}"
            )
        self.arrays = [array.data for array in self._document.arrays]

    def head(self, shape: type[_Head]) -> _Head:
        """Decode the segment's head, which holds its metadata, as the type `shape`."""
        try:
            return msgspec.msgpack.decode(self._document.head, type=shape)
        except (ValueError, msgspec.DecodeError) as error:
            raise SegmentError(f"{self.path}: damaged: {error}") from None

    def prepare_for_random_reads(self) -> None:
        """Turn off read-ahead if the segment is larger than half of RAM, and so may have to be read from disk."""
        if len(self._mapping) > os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE // 2:
            self._mapping.madvise(mmap.MADV_RANDOM)

    def verify(self) -> None:
        if xxhash.xxh3_64_digest(memoryview(self._mapping)[:-_CHECKSUM_BYTES]) != self._document.checksum:
            raise SegmentError(f"{self.path}: damaged: wrong checksum")


def formats_stamp(formats: Mapping[str, Format]) -> str:
    """A text that is the same for two versions of shardns only if they read each other's segments."""
    return " ".join(sorted({f"{kind}/{version}" for kind, version in formats.values()}))


def scratch_memory(size: int) -> memoryview:
    """Return zeroed private memory to build a table in.

    It is on huge pages if possible, because faulting in small pages takes a third of a large build's time.
    """
    memory = mmap.mmap(-1, max(size, 1), mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return memoryview(memory)[:size]


def write_segment(path: Path, form: Format, head: object, arrays: Iterable[Bytes] = (), array_count: int = 0) -> None:
    """Write and fsync a segment. `arrays` is consumed one at a time, and `head` is encoded after the last.

    msgspec can only encode a whole document in memory, so the framing around the arrays is written here.
    """
    checksum = xxhash.xxh3_64()
    with _create(path) as file:

        def emit(data: Bytes) -> None:
            checksum.update(data)
            file.write(data)

        emit(_beginning(form, array_count))
        for _, array in zip(range(array_count), arrays, strict=True):
            emit(_array_framing(path, file.tell(), len(array)))
            emit(array)
        emit(_ending(head))
        file.write(checksum.digest())


def stream_segment(path: Path, form: Format, head: object, arrays: Sequence[memoryview | Iterable[Bytes]]) -> None:
    """Write and fsync a segment whose large arrays are never whole in memory, but come in pieces.

    The other arrays, which are memoryviews, and `head` are read after the last piece, and may change until then.
    """
    with _create(path) as file:
        file.write(_beginning(form, len(arrays)))
        starts = []
        for array in arrays:
            start = file.tell()
            starts.append(file.seek(len(_array_framing(path, start, 0)), os.SEEK_CUR))
            if isinstance(array, memoryview):
                file.seek(len(array), os.SEEK_CUR)
            else:
                file.writelines(array)
            end = file.tell()
            file.seek(start)
            file.write(_array_framing(path, start, end - starts[-1]))
            file.seek(end)
        file.write(_ending(head))
        for start, array in zip(starts, arrays, strict=True):
            if isinstance(array, memoryview):
                file.seek(start)
                file.write(array)
        file.seek(0)
        checksum = xxhash.xxh3_64()
        while data := file.read(_READ_BYTES):
            checksum.update(data)
        file.write(checksum.digest())


@contextlib.contextmanager
def _create(path: Path) -> Iterator[BinaryIO]:
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o600), "r+b") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _beginning(form: Format, array_count: int) -> bytes:
    kind, version = map(msgspec.msgpack.encode, form)
    return b"\x95" + kind + version + struct.pack(">BI", 0xDD, array_count)


def _array_framing(path: Path, offset: int, size: int) -> bytes:
    if size > MAX_ARRAY_BYTES:
        raise OverflowError(f"{path}: an array of {size} bytes does not fit a segment")
    padding = -(offset + 8) % ALIGNMENT  # an _Array has 8 bytes of framing before its data
    return struct.pack(f">BBB{padding}xBI", 0x92, 0xC4, padding, 0xC6, size)


def _ending(head: object) -> bytes:
    """All that follows the arrays, but for the checksum's own bytes."""
    return msgspec.msgpack.encode(head) + bytes((0xC4, _CHECKSUM_BYTES))
