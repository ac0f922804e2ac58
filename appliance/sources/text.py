"""The one place where bytes become lines: gzip, encodings, byte-order marks and line ends."""

import codecs
import contextlib
import gzip
import io
import os
import stat
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import msgspec

from appliance.errors import OperatorError

MAX_LINE = 65536
_READ_SIZE = MAX_LINE  # so only a line that spans two reads can be too long


class SourceError(OperatorError):
    """This version of a source cannot be used."""


class Document(msgspec.Struct, frozen=True):
    """One file, or one key's value. `label` is what messages call it."""

    label: str
    path: str | None = None
    data: bytes = b""


class Skip(msgspec.Struct, frozen=True):
    """A line that was left out."""

    source: str
    line: int
    reason: str


def read_lines(document: Document, max_bytes: int | None = None) -> Iterator[tuple[int, bytes]]:
    """Chunks of whole lines in UTF-8, each line ending in LF, with the number of the chunk's first line."""
    number, total, rest = 1, 0, b""
    for data in _read_utf8(document):
        total += len(data)
        if max_bytes is not None and total > max_bytes:
            raise SourceError(f"{document.label}: larger than the limit of {max_bytes // 2**20} MiB")
        text = rest + data
        held = b"\r" if text.endswith(b"\r") else b""  # its LF may be in the next read
        if b"\r" in text:
            text = text.removesuffix(held).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if (nul := text.find(b"\0")) >= 0:
            line = number + text.count(b"\n", 0, nul)
            raise SourceError(f"{document.label}:{line}: a NUL byte; this is not a text file")
        if len(text) > MAX_LINE and text.find(b"\n", 0, MAX_LINE + 1) < 0:
            raise SourceError(f"{document.label}:{number}: longer than the limit of {MAX_LINE} bytes a line")
        end = text.rfind(b"\n") + 1
        rest = text[end:] + held
        if end:
            yield number, text[:end]
            number += text.count(b"\n")
    if rest := rest.rstrip(b"\r\x1a"):  # DOS ends a file with Ctrl-Z
        yield number, rest + b"\n"


def line_text(line: bytes) -> str:
    """Bytes that are not UTF-8 are kept for a name to refuse, since in a comment they do no harm.

    Byte-order marks are dropped wherever they are, as joining two files leaves one in the middle.
    """
    return line.decode(errors="surrogateescape").replace("\ufeff", "")


def _read_utf8(document: Document) -> Iterator[bytes]:
    try:
        with _open(document) as stream:
            data = stream.read(_READ_SIZE)
            encoding = _wide_encoding(data)
            decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
            data = data.removeprefix(codecs.BOM_UTF8)
            while data:
                yield decoder.decode(data).encode() if decoder else data
                data = stream.read(_READ_SIZE)
            if decoder:
                decoder.decode(b"", final=True)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise SourceError(f"{document.label}: damaged or incomplete gzip: {error}") from None
    except UnicodeDecodeError as error:
        raise SourceError(f"{document.label}: damaged {error.encoding} text: {error.reason}") from None
    except OSError as error:
        raise SourceError(f"{document.label}: {error.strerror}") from None


@contextlib.contextmanager
def _open(document: Document) -> Iterator[BinaryIO | gzip.GzipFile]:
    if document.path is not None:
        stat_file(document.label, document.path)
    with io.BytesIO(document.data) if document.path is None else Path(document.path).open("rb") as stream:
        compressed = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        yield gzip.GzipFile(fileobj=stream) if compressed else stream


def stat_file(label: str, path: str) -> os.stat_result:
    """Refuses a pipe or a device, which could block for ever and could not be read again."""
    try:
        status = Path(path).stat()
    except OSError as error:
        raise SourceError(f"{label}: {error.strerror}") from None
    if not stat.S_ISREG(status.st_mode):
        raise SourceError(f"{label}: not a regular file")
    return status


def _wide_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in start[:4]]  # without a mark, UTF-16 shows by every other byte being zero
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None
