"""Publishing a generation: the name table, the serials, each kind's part of the manifest, and then the manifest."""

import asyncio
import logging
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import msgspec
import xxhash
from msgspec.structs import replace

from appliance import VERSION
from appliance.builder.compile.build_record import BuildRecord, Built, SourceKey
from appliance.builder.compile.job import Job
from appliance.builder.compile.name_inputs import SignedFiles
from appliance.builder.compile.name_table import read_annex
from appliance.builder.compile.segment_dir import SegmentDir
from appliance.builder.plan.kind import ZoneApex
from appliance.builder.plan.plan import Plan
from appliance.builder.plan.source import Source
from appliance.builder.publish.journal import Contents, extend_journal
from appliance.builder.publish.label_slots import LabelSlots
from appliance.builder.publish.name_tables import NameTables
from appliance.builder.publish.serials import Serials, Version
from appliance.errors import OperatorError
from appliance.sources.reverse import zone_id
from shm.board.counters import MAX_GROUP_SLOTS, MAX_LABELS
from shm.manifest import FILE_NAME, Manifest, write_manifest
from shm.names.serials import write_serials
from shm.names.table import NameTable
from shm.segment import Segment, SegmentError

log = logging.getLogger(__name__)


class Served(NamedTuple):
    """A published generation, and what it was made from."""

    manifest: Manifest
    plan: Plan
    sources: dict[SourceKey, Built]
    names: Built  # the name table, or its overlay
    table: NameTable
    derived: list[Built]
    serials: dict[int, int]  # by zone id
    signed: SignedFiles


def stamp_of(*inputs: object) -> str:
    """The stamp of a derived segment."""
    return xxhash.xxh3_128_hexdigest(msgspec.msgpack.encode((VERSION, inputs)))


def restore_versions(segment_dir: SegmentDir) -> dict[int, Version]:
    """The zones' serials and digests, as the last manifest has them."""
    derived = segment_dir.derived.values()
    segment = next((built.segment for built in derived if built.segment.startswith("serials")), None)
    return segment_dir.open(segment).head(dict[int, Version]) if segment else {}


async def publish(
    segment_dir: SegmentDir,
    plan: Plan,
    sources: dict[SourceKey, Built],
    announced: int,
    serials: Serials,
    tables: NameTables | None = None,
) -> Served:
    """Writes the generation after the `announced` one. Two calls must not overlap.

    If the directory's last generation has the same content, this writes nothing and returns that one. That is what lets
    a restart serve from a full disk.
    """
    try:
        return await _Draft(segment_dir, plan, sources, announced).write(serials, tables or NameTables(segment_dir))
    except OSError as error:
        raise OperatorError(f"cannot write in {segment_dir.directory}: {error.strerror}") from None
    except SegmentError as error:
        raise OperatorError(str(error)) from None
    except OperatorError:
        raise
    except Exception as error:  # the builder must live on, and the last generation with it
        log.exception("publishing failed")
        raise OperatorError(f"cannot publish: unexpected {type(error).__name__}; the log has the details") from None


def _types_added_by(unread: list[Source]) -> list[int] | None:
    """An optional source counts only while the zones wait for another one that is read with it."""
    groups = {source.read_with for source in unread if _is_read_with_others(source) and not source.is_optional}
    awaited = [
        each for each in unread if not each.is_optional or (_is_read_with_others(each) and each.read_with in groups)
    ]
    if any(source.adds_types is None for source in awaited):
        return None
    return sorted({rtype for source in awaited for rtype in source.adds_types or ()})


def _is_read_with_others(source: Source) -> bool:
    return bool(source.read_with) and source.key.place == "store"


class _Draft:
    """Implements `Draft` from plan/kind.py for the kinds, and then writes the manifest."""

    def __init__(self, segment_dir: SegmentDir, plan: Plan, sources: dict[SourceKey, Built], announced: int) -> None:
        self.hash_key, self.configured_names = segment_dir.hash_key, plan.names
        self.configured_zones: Sequence[ZoneApex] = plan.zones
        self._segment_dir, self._plan, self._sources = segment_dir, plan, sources
        self.last_manifest = last = segment_dir.manifest
        self.zone_ids: Collection[int] = ()
        self._generation = max(announced, last.generation if last else 0) + 1
        self._label_slots = LabelSlots(last.slot_labels if last else [], ("", ""), MAX_LABELS, announced > 0)
        self._group_slots = LabelSlots(last.group_slots if last else [], "", MAX_GROUP_SLOTS, announced > 0)
        self._derived: dict[str, Built] = {}

    async def write(self, serials: Serials, tables: NameTables) -> Served:
        segment_dir, plan, last = self._segment_dir, self._plan, self._segment_dir.manifest
        unread = [source for key, source in plan.sources.items() if source.holds_names and key not in self._sources]
        lacks_names = not all(source.is_optional for source in unread)
        before = None if lacks_names else self._last_table(tables)
        signed = next(filter(None, [await kind.signed_files(self) for kind in plan.kinds]), SignedFiles())
        (names, table), names_base = await tables.build(plan, self._sources, signed, self)
        serials_segment, numbers = await self._serials(names, serials, lacks_names, signed)
        self.zone_ids = numbers
        journal = await self._journal(before, Contents(table, serials.versions), serials_segment) if before else []
        fields_of_kinds: dict[str, Any] = {}
        for kind in plan.kinds:
            fields_of_kinds |= await kind.publish(self)
        record = BuildRecord(list(self._sources.items()), list(self._derived.values()), plan.names_stamp)
        manifest = Manifest(
            generation=self._generation,
            hash_key=self.hash_key,
            names=names.segment,
            names_base=names_base,
            serials=serials_segment,
            journal=journal,
            soa=plan.names.soa_rrset(plan.names.negative_ttl),
            ns=plan.names.ns_rrset(),
            lacks_names=lacks_names,
            unread_types=_types_added_by(unread) if lacks_names else None,
            slot_labels=self._label_slots.labels,
            group_slots=self._group_slots.labels if self._group_slots.labels[1:] else [],
            build_record=msgspec.msgpack.encode(record),
            **fields_of_kinds,
        )
        if last and replace(manifest, generation=self._generation - 1) == last and segment_dir.size(FILE_NAME):
            manifest = last
        else:
            await asyncio.to_thread(write_manifest, segment_dir.directory, manifest)
        segment_dir.manifest, segment_dir.derived, segment_dir.names_stamp = manifest, self._derived, plan.names_stamp
        return Served(manifest, plan, self._sources, names, table, record.derived, numbers, signed)

    def version_of(self, source: SourceKey) -> Built | None:
        return self._sources.get(source)

    def segment_of(self, source: SourceKey) -> str:
        return built.segment if (built := self._sources.get(source)) else ""

    def label_slot(self, metric: str, label: str) -> int:
        return self._label_slots.slot((metric, label))

    def count_group(self, name: str) -> None:
        self._group_slots.slot(name)

    def open(self, segment: str) -> Segment:
        return self._segment_dir.open(segment)

    async def derive(self, prefix: str, inputs: object, weight: int, job: Callable[[str, str], Job]) -> Built:
        stamp, built = self._find(prefix, inputs)
        if not built:
            built = await self._segment_dir.runner.run(job(str(self._segment_dir.new_path(prefix)), stamp), weight)
            for error in built.refused:
                log.error("%s", error)
        self._derived[stamp] = built
        return built

    def keep(self, built: Built) -> None:
        self._derived[built.stamp] = built

    def _find(self, *inputs: object) -> tuple[str, Built | None]:
        """The stamp of these inputs, and the segment that was made from them if it still exists."""
        stamp = stamp_of(*inputs)
        built = self._derived.get(stamp) or self._segment_dir.derived.get(stamp)
        return stamp, built if built and all(map(self._segment_dir.size, built.files)) else None

    def _last_table(self, tables: NameTables) -> NameTable | None:
        """The last generation's table, if the journal is to lead from it to this one.

        It does not reach across a change of the configuration's names, which may change more than the table.
        """
        segment_dir, last = self._segment_dir, self._segment_dir.manifest
        if not (last and last.serials and self._plan.allows_transfers) or last.lacks_names:
            return None
        sound = {built.segment for built in segment_dir.derived.values()}
        needed = {last.names, last.names_base or last.names, last.serials}
        is_whole = needed <= sound and all(map(segment_dir.size, needed))
        return tables.table_of(last) if is_whole and segment_dir.names_stamp == self._plan.names_stamp else None

    async def _journal(self, before: NameTable, now: Contents, serials_segment: str) -> list[str]:
        segment_dir, last = self._segment_dir, self._segment_dir.manifest
        assert last
        segments = last.journal if all(each in segment_dir.derived for each in last.journal) else []
        versions = now.versions if serials_segment == last.serials else restore_versions(segment_dir)
        journal = await extend_journal(segment_dir, segments, Contents(before, versions), now)
        self._derived |= {built.stamp: built for built in journal}
        return [built.segment for built in journal]

    async def _serials(
        self, names: Built, serials: Serials, provisional: bool, signed: SignedFiles
    ) -> tuple[str, dict[int, int]]:
        """The segment of serials, which is empty without zones, and the serials by zone id."""
        if serials.followed != (names.segment, provisional):
            contents = read_annex(self._segment_dir.directory, names)
            fixed = {zone_id(self._plan.zones[number].name) for number in signed.sealed}
            fixed |= {zone_id(zone.name) for zone in self._plan.zones if zone.is_secondary}
            await serials.follow(contents, provisional, fixed & contents.digests.keys())
            serials.followed = names.segment, provisional
        if not (versions := serials.versions):
            return "", {}
        numbers = {zone: each.serial % 2**32 for zone, each in versions.items()}
        stamp, built = self._find("serials", versions)
        if not built:
            path = self._segment_dir.new_path("serials")
            await asyncio.to_thread(write_serials, path, numbers, versions)
            built = Built(path.name, stamp)
        self._derived[stamp] = built
        return built.segment, numbers
