"""The manifest: which segments make up one generation, and the settings that go with them."""

import os
from enum import IntEnum
from pathlib import Path

import msgspec

from shm.rrset import RRset
from shm.segment import Format, Segment, write_segment

FORMAT = Format("manifest", 1)
FILE_NAME = "manifest"


class ListAction(IntEnum):
    """What a match in a list means. workers/answering/view.pxd repeats these numbers."""

    ALLOW = 0
    SINKHOLE = 1
    NXDOMAIN = 2
    NODATA = 3
    REFUSED = 4


class ListEntry(msgspec.Struct, frozen=True):
    """A list's answers are here and not in its index, so that changing them rebuilds nothing."""

    name: str
    segment: str
    action: ListAction
    ipv4: RRset
    ipv6: RRset


class Manifest(msgspec.Struct, frozen=True):
    generation: int
    hash_key: bytes  # shared by every segment, so that a query's name is hashed once
    names: str
    lists: list[ListEntry]
    host_soa: RRset  # for NODATA from a host outside every zone
    block_soa: RRset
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
