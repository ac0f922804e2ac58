"""Reverse zones from patterns: the configured ones, and those that commands and the API keep in the store."""

from collections.abc import Iterable

from appliance.builder.compile.entries import ParseEntries
from appliance.builder.compile.entries_files import ENTRIES_FORMAT, STARTS_FORMAT
from appliance.builder.compile.job import Job
from appliance.builder.plan.kind import Kind
from appliance.builder.plan.source import NewVersion, Source, in_store
from appliance.config.schema import Config
from appliance.sources.hosts import Parsed
from appliance.sources.reverse import override_entry, parse_block, parse_stored, zone_entries
from appliance.sources.text import Document
from appliance.store.layout import layout_of
from shm.names.entries import encode_heading


class ParseReverseZones(ParseEntries):
    counts_documents = True  # each key is one zone or one override

    def parse(self, document: Document) -> Parsed:
        return parse_stored(document)


class ReverseZonesSource(Source):
    kind = "reverse"
    holds_names = parses_keys_apart = True
    may_have_checks = False

    def job(self, new: NewVersion) -> Job:
        return ParseReverseZones(new.path, new.stamp, **new.fields_for_keys(self.key))


class ReverseZones(Kind):
    formats = ((ReverseZonesSource.kind, ENTRIES_FORMAT), (f"annex-{ReverseZonesSource.kind}", STARTS_FORMAT))

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        entries = [encode_heading("[[reverse_zone]]")]
        for zone in config.reverse_zone:
            block = parse_block(zone.cidr)
            entries.append(zone_entries(block, zone.pattern, zone.ttl, ""))
            entries += (override_entry(block, address, name, zone.ttl) for address, name in zone.overrides.items())
        self.entries = b"".join(entries)

    @staticmethod
    def sources(config: Config) -> Iterable[Source]:
        return [ReverseZonesSource(in_store(layout_of(config).reverse), implicit=True)]
