"""Zones, with or without a master file."""

from collections.abc import Iterable

from appliance.builder.compile.build_record import SourceKey
from appliance.builder.compile.entries import ParseEntries
from appliance.builder.compile.entries_files import ENTRIES_FORMAT
from appliance.builder.compile.job import Job
from appliance.builder.plan.kind import Kind, ZoneApex
from appliance.builder.plan.source import NewVersion, Source
from appliance.config.schema import Config, Zone
from appliance.config.values import Location
from appliance.config.zone_files import FoundZone
from appliance.sources.hosts import Parsed
from appliance.sources.text import Document
from appliance.sources.zones.includes import find_includes
from appliance.sources.zones.master_file import MAX_BYTES, parse_zone
from shm.primitives.wire_names import ROOT, name_text, parent


class ParseZone(ParseEntries):
    zones: tuple[bytes, ...]  # the zone's apex, and then those of the configured zones below it
    may_include: bool = False

    tolerates_bad_keys = False

    def parse(self, document: Document) -> Parsed:
        return parse_zone(document, self.zones[0], self.zones[1:], self.may_include)


class ZoneSource(Source):
    kind = "zone"
    parser_version = 2
    holds_names = needs_a_key = may_include = may_be_many = True
    may_have_checks = False

    def __init__(self, zone: Zone, file: Location, apexes_below: Iterable[bytes]) -> None:
        super().__init__(file, variant=_variant_of(zone), recipe=(bytes(zone.name), *apexes_below))
        self.is_optional = isinstance(zone, FoundZone)

    def job(self, new: NewVersion) -> Job:
        return ParseZone(new.path, new.stamp, self.recipe, self.key.place == "file", documents=new.documents)

    def included_files(self, path: str) -> list[str]:
        return find_includes(path, MAX_BYTES)


class Zones(Kind):
    formats = ((ZoneSource.kind, ENTRIES_FORMAT),)
    follows_zones = True

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.zones = [
            ZoneApex(bytes(zone.name), zone.fallthrough, _key_of(zone), isinstance(zone, FoundZone))
            for zone in config.zone
        ]

    @staticmethod
    def sources(config: Config) -> Iterable[Source]:
        """A glob that has not been expanded has none."""
        zones = [zone for zone in config.zone if zone.name]
        below: dict[bytes, list[bytes]] = {bytes(zone.name): [] for zone in zones}
        for apex in below:
            above = apex
            while above != ROOT:
                if (above := parent(above)) in below:
                    below[above].append(apex)
        return [ZoneSource(zone, zone.file, below[zone.name]) for zone in zones if zone.file]


def _variant_of(zone: Zone) -> tuple[str, ...]:
    return (name_text(zone.name),)


def _key_of(zone: Zone) -> SourceKey | None:
    return SourceKey(ZoneSource.kind, zone.file.place, zone.file.target, _variant_of(zone)) if zone.file else None
