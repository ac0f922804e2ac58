"""Adding each generation to the journal, which shm/names/journal.py describes, and keeping that bounded."""

import asyncio
from collections.abc import Mapping, Set
from typing import NamedTuple

from appliance.builder.compile.build_record import Built
from appliance.builder.compile.common_formats import JOURNAL
from appliance.builder.compile.segment_dir import SegmentDir
from appliance.builder.publish.serials import Version, is_ahead
from shm.names.changes import changed_nodes
from shm.names.journal import FORMAT, MAX_NAMES, Step
from shm.names.table import NameTable
from shm.segment import write_segment

_SHARED_BYTES = 64 * 1024  # until the newest segment has this size, it is written again with each step
_MAX_SEGMENTS = 32
_MAX_BYTES = 8 * 2**20


class Contents(NamedTuple):
    """What the zones of one generation hold."""

    table: NameTable
    versions: Mapping[int, Version]


async def extend_journal(segment_dir: SegmentDir, segments: list[str], old: Contents, new: Contents) -> list[Built]:
    """Returns the journal's segments once it has the step from `old` to `new`. Too large a step leaves it empty."""
    if not all(map(segment_dir.size, segments)):
        segments = []
    moved = (zone for zone, each in new.versions.items() if each != old.versions.get(zone))
    if restarted := {zone for zone in moved if _starts_afresh(old.versions.get(zone), new.versions[zone])}:
        segments = [await asyncio.to_thread(_without, segment_dir, segment, restarted) for segment in segments]
    changed = {
        zone: each
        for zone, each in old.versions.items()
        if zone not in new.versions or new.versions[zone][:2] != each[:2]
    }
    if changed or len(old.versions) != len(new.versions):
        serials = {
            zone: each.serial % 2**32 for zone, each in changed.items() if _is_unambiguous(each, new.versions.get(zone))
        }
        segments = await asyncio.to_thread(_append, segment_dir, segments, serials, old.table, new.table)
    return [Built(segment, segment) for segment in segments]


def _is_unambiguous(old: Version, new: Version | None) -> bool:
    """Return whether a secondary that has the old serial is sure to have the old content.

    A fixed serial stays when the content changes, as when a host is laid over a secondary zone.
    """
    return old.shared and new is not None and is_ahead(new.serial, old.serial)


def _starts_afresh(old: Version | None, new: Version) -> bool:
    """Return whether the zone's serials in the journal are void.

    They may come again with other content. The journal also lacks what changed in the zone while it was not served.
    """
    return old is None or not (is_ahead(new.serial, old.serial) or (new.serial - old.serial) % 2**32 == 0)


def _without(segment_dir: SegmentDir, segment: str, zones: Set[int]) -> str:
    """Returns a segment with the same steps, which has no serials of these zones."""
    steps = segment_dir.open(segment).head(list[Step])
    if all(step.serials.keys().isdisjoint(zones) for step in steps):
        return segment
    kept = [Step({zone: step.serials[zone] for zone in step.serials.keys() - zones}, step.nodes) for step in steps]
    path = segment_dir.new_path(JOURNAL)
    write_segment(path, FORMAT, kept)
    return path.name


def _append(
    segment_dir: SegmentDir, segments: list[str], serials: dict[int, int], old: NameTable, new: NameTable
) -> list[str]:
    nodes = changed_nodes(old, new, segment_dir.hash_key, MAX_NAMES)
    if nodes is None or sum(map(len, nodes.values())) > _MAX_BYTES:
        return []
    steps, kept = [Step(serials, b"".join(nodes.values()))], list(segments)
    if kept and segment_dir.size(kept[-1]) < _SHARED_BYTES:
        steps = [*segment_dir.open(kept.pop()).head(list[Step]), *steps]
    path = segment_dir.new_path(JOURNAL)
    write_segment(path, FORMAT, steps)
    kept = [*kept, path.name][-_MAX_SEGMENTS:]
    while sum(map(segment_dir.size, kept)) > _MAX_BYTES:
        del kept[0]
    return kept
