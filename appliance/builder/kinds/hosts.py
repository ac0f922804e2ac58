"""Hosts: the inline ones, the configured sources, and those that `shardns host` keeps in the store."""

from collections.abc import Iterator

from appliance.builder.compile.entries import ParseEntries
from appliance.builder.compile.entries_files import ENTRIES_FORMAT, STARTS_FORMAT
from appliance.builder.compile.job import Job
from appliance.builder.plan.kind import Draft, Kind, ManifestFields
from appliance.builder.plan.source import NewVersion, Source, in_store
from appliance.config.load import inline_hosts
from appliance.config.schema import Config
from appliance.sources.hosts import Parsed, parse_hosts
from appliance.sources.text import Document
from appliance.store.layout import layout_of
from shm.manifest import WhenAllDown
from shm.names.entries import Layer


class ParseHosts(ParseEntries):
    tolerated: frozenset[int] | None = frozenset()

    def parse(self, document: Document) -> Parsed:
        return parse_hosts(document, tolerated=self.tolerated)


class HostsSource(Source):
    kind = "hosts"
    holds_names = parses_keys_apart = is_read_with_its_kind = True

    def job(self, new: NewVersion) -> Job:
        return ParseHosts(new.path, new.stamp, new.tolerated, **new.fields_for_keys(self.key))


class Hosts(Kind):
    formats = ((HostsSource.kind, ENTRIES_FORMAT), (f"annex-{HostsSource.kind}", STARTS_FORMAT))

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        inline = parse_hosts(inline_hosts(config), Layer.INLINE)
        self.entries, self.checks = bytes(inline.entries), inline.checks
        self.warnings = [f"{skip.source}:{skip.line}: {skip.reason}" for skip in inline.skipped]

    @staticmethod
    def sources(config: Config) -> Iterator[Source]:
        yield from map(HostsSource, config.hosts.sources)
        yield HostsSource(in_store(layout_of(config).hosts), implicit=True)

    async def publish(self, draft: Draft) -> ManifestFields:
        return {"when_all_down": WhenAllDown[self.config.health.unhealthy_policy.upper()]}
