"""Zones, from a master file, from primaries, or with neither."""

from collections.abc import Iterable

from appliance.builder.compile.build_record import SourceKey
from appliance.builder.compile.entries import ParseEntries
from appliance.builder.compile.entries_files import ENTRIES_FORMAT
from appliance.builder.compile.job import Job
from appliance.builder.compile.name_inputs import zones_below
from appliance.builder.plan.kind import Kind, ZoneApex
from appliance.builder.plan.source import NewVersion, Origin, Source
from appliance.config.schema import Config, Zone
from appliance.config.values import Location
from appliance.config.zone_files import FoundZone
from appliance.sources.hosts import Parsed
from appliance.sources.text import Document
from appliance.sources.zones.includes import find_includes
from appliance.sources.zones.master_file import MAX_BYTES, parse_copy, parse_zone
from shm.primitives.wire_names import name_text


class ParseZone(ParseEntries):
    zones: tuple[bytes, ...]  # the zone's apex, and then those of the configured zones below it
    may_include: bool = False
    found: tuple[bytes, ...] = ()  # the apexes of the zones below it that a glob has found

    tolerates_bad_keys = False

    def parse(self, document: Document) -> Parsed:
        return parse_zone(document, self.zones[0], self.zones[1:], self.may_include, self.found)


class ParseCopy(ParseZone):
    def parse(self, document: Document) -> Parsed:
        return parse_copy(document, self.zones[0], self.zones[1:], self.found)


class ZoneSource(Source):
    kind = "zone"
    parser_version = 3
    holds_names = needs_a_key = may_include = may_be_many = True
    may_have_checks = False
    adds_types = ()  # it adds only to its own zone, which is UNAVAILABLE until then

    def __init__(self, zone: Zone, file: Location, configured_below: list[bytes], found_below: list[bytes]) -> None:
        self._zones, self._found = (bytes(zone.name), *configured_below), tuple(found_below)
        recipe = (*self._zones, b"", *self._found) if found_below else self._zones
        super().__init__(file, variant=_variant_of(zone), recipe=recipe)
        self.is_optional = isinstance(zone, FoundZone) or bool(zone.primaries)
        if zone.primaries:
            self.origin = Origin(bytes(zone.name), zone.primaries, bytes(zone.key or b""))

    def job(self, new: NewVersion) -> Job:
        is_local, job = self.key.place == "file", ParseCopy if self.origin else ParseZone
        return job(new.path, new.stamp, self._zones, is_local, self._found, documents=new.documents)

    def included_files(self, path: str) -> list[str]:
        return find_includes(path, MAX_BYTES)


class Zones(Kind):
    formats = ((ZoneSource.kind, ENTRIES_FORMAT),)
    follows_zones = True

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.zones = [
            ZoneApex(
                bytes(zone.name),
                zone.fallthrough,
                source_key_of(zone),
                isinstance(zone, FoundZone),
                bool(zone.primaries),
            )
            for zone in config.zone
        ]

    @staticmethod
    def sources(config: Config) -> Iterable[Source]:
        """A glob that has not been expanded has none."""
        zones = {bytes(zone.name): zone for zone in config.zone if zone.name}
        below = zones_below(zones)
        for apex, zone in zones.items():
            configured, found = list[bytes](), list[bytes]()
            for child in below.get(apex, ()):
                (found if isinstance(zones[child], FoundZone) else configured).append(child)
            if location := zone.location:
                yield ZoneSource(zone, location, configured, found)


def _variant_of(zone: Zone) -> tuple[str, ...]:
    return (name_text(zone.name),)


def source_key_of(zone: Zone) -> SourceKey | None:
    at = zone.location
    return SourceKey(ZoneSource.kind, at.place, at.target, _variant_of(zone)) if at else None
