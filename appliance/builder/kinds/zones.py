"""Zones, with or without a master file."""

from collections.abc import Iterable

from appliance.builder.compile.entries import ParseEntries
from appliance.builder.compile.entries_files import ENTRIES_FORMAT
from appliance.builder.compile.job import Job
from appliance.builder.plan.kind import Kind, ZoneApex
from appliance.builder.plan.source import NewVersion, Source
from appliance.config.schema import Config
from appliance.config.values import Location
from appliance.sources.hosts import Parsed
from appliance.sources.text import Document
from appliance.sources.zones.includes import find_includes
from appliance.sources.zones.master_file import MAX_BYTES, parse_zone
from shm.primitives.wire_names import name_text, suffixes


class ParseZone(ParseEntries):
    zones: tuple[bytes, ...]  # the zone's apex, and then those of the configured zones below it
    may_include: bool = False

    tolerates_bad_keys = False

    def parse(self, document: Document) -> Parsed:
        return parse_zone(document, self.zones[0], self.zones[1:], self.may_include)


class ZoneSource(Source):
    kind = "zone"
    parser_version = 2
    holds_names = needs_a_key = may_include = True
    may_have_checks = False

    def __init__(self, file: Location, apex: bytes, apexes_below: Iterable[bytes] = ()) -> None:
        super().__init__(file, variant=(name_text(apex),), recipe=(bytes(apex), *apexes_below))

    def job(self, new: NewVersion) -> Job:
        return ParseZone(new.path, new.stamp, self.recipe, self.key.place == "file", documents=new.documents)

    def included_files(self, path: str) -> list[str]:
        return find_includes(path, MAX_BYTES)


class Zones(Kind):
    formats = ((ZoneSource.kind, ENTRIES_FORMAT),)

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.zones = [
            ZoneApex(bytes(zone.name), zone.fallthrough, ZoneSource(zone.file, zone.name).key if zone.file else None)
            for zone in config.zone
        ]

    @staticmethod
    def sources(config: Config) -> Iterable[Source]:
        below: dict[bytes, list[bytes]] = {bytes(zone.name): [] for zone in config.zone}
        for apex in below:
            for above in below.keys() & suffixes(apex)[:-1]:
                below[above].append(apex)
        return [ZoneSource(zone.file, zone.name, below[zone.name]) for zone in config.zone if zone.file]
