"""The manifest: which segments make up one generation, and the settings that go with them."""

import os
from enum import IntEnum
from pathlib import Path

import msgspec

from shm.rules import Mode
from shm.segment import Format, Segment, write_segment

FORMAT = Format("manifest", 2)
FILE_NAME = "manifest"


class WhenAllDown(IntEnum):
    """workers/answering/view.pxd repeats these numbers."""

    RETURN_ALL = 0
    RETURN_EMPTY = 1
    FALLTHROUGH = 2


class ListEntry(msgspec.Struct, frozen=True):
    """A list's answers are here and not in its index, so that changing them rebuilds nothing."""

    name: str
    segment: str
    allows: bool  # all its rules are allow rules
    mode: Mode
    forces_mode: bool  # on rules that have their own
    ipv4: bytes  # RRsets, as are the manifest's SOAs
    ipv6: bytes


class Manifest(msgspec.Struct, frozen=True):
    generation: int
    hash_key: bytes  # shared by every segment, so that a query's name is hashed once
    names: str
    lists: list[ListEntry]
    host_soa: bytes  # for NODATA from a host outside every zone
    block_soa: bytes
    when_all_down: WhenAllDown
    lacks_names: bool  # a source of local names has never been read, so no zone can say that a name does not exist
    trusted: list[tuple[bytes, bytes]]  # first and last address; sorted, disjoint, IPv4 mapped into IPv6
    tcp_idle_timeout: float
    tcp_connections: int
    ledger: bytes  # the builder's record of what it made the segments from


def read_manifest(directory: Path) -> Manifest:
    segment = Segment(directory / FILE_NAME, FORMAT)
    segment.verify()
    return segment.head(Manifest)


def write_manifest(directory: Path, manifest: Manifest) -> None:
    """Replace the manifest so that a crash at any point leaves one whole generation, the old or the new."""
    draft = directory / f"{FILE_NAME}.draft"
    write_segment(draft, FORMAT, manifest)
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)  # the new segments' names, before anything points at them
        draft.replace(directory / FILE_NAME)
        os.fsync(descriptor)  # the rename, before the old segments are deleted
    finally:
        os.close(descriptor)
