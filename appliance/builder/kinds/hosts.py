"""Hosts: the inline ones and records, the configured sources, and those that `shardns host` keeps in the store."""

from collections.abc import Iterator

from appliance.builder.compile.entries import ParseEntries
from appliance.builder.compile.entries_files import ENTRIES_FORMAT, STARTS_FORMAT
from appliance.builder.compile.job import Job
from appliance.builder.plan.kind import Draft, Kind, ManifestFields
from appliance.builder.plan.source import NewVersion, Source, in_store
from appliance.config.load import inline_hosts, local_records
from appliance.config.schema import Config
from appliance.sources.hosts import Parsed, parse_hosts
from appliance.sources.text import Document
from appliance.store.layout import layout_of
from shm.manifest import WhenAllDown
from shm.names.entries import Layer, expand_plain_names
from shm.primitives.rrset import AAAA, PTR, A
from shm.primitives.wire_names import ROOT


class ParseHosts(ParseEntries):
    tolerated: frozenset[int] | None = frozenset()
    domain: bytes = b""

    def parse(self, document: Document) -> Parsed:
        return _in_domain(parse_hosts(document, tolerated=self.tolerated), self.domain)


def _in_domain(parsed: Parsed, domain: bytes) -> Parsed:
    return parsed._replace(entries=expand_plain_names(memoryview(parsed.entries), domain)) if domain else parsed


class HostsSource(Source):
    """Its recipe is `hosts.domain`, if that is set."""

    kind = "hosts"
    holds_names = parses_keys_apart = True
    adds_types = (A, AAAA, PTR)
    read_with = "hosts"

    def job(self, new: NewVersion) -> Job:
        return ParseHosts(new.path, new.stamp, new.tolerated, *self.recipe, **new.fields_for_keys(self.key))


class Hosts(Kind):
    formats = ((HostsSource.kind, ENTRIES_FORMAT), (f"annex-{HostsSource.kind}", STARTS_FORMAT))

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        inline = _in_domain(parse_hosts(inline_hosts(config), Layer.INLINE), bytes(config.hosts.domain))
        records = local_records(config)
        self.entries, self.checks = bytes(inline.entries) + records.entries, inline.checks
        self.warnings = [skip.text for skip in inline.skipped + records.skipped]
        self.trees = [ROOT] if config.hosts.other_types == "forward" else []

    @staticmethod
    def sources(config: Config) -> Iterator[Source]:
        recipe = (bytes(config.hosts.domain),) if config.hosts.domain else ()
        yield from (HostsSource(location, recipe=recipe) for location in config.hosts.sources)
        yield HostsSource(in_store(layout_of(config).hosts), recipe=recipe, implicit=True)

    async def publish(self, draft: Draft) -> ManifestFields:
        return {
            "when_all_down": WhenAllDown[self.config.health.unhealthy_policy.upper()],
            "forwards_other_types": self.config.hosts.other_types == "forward",
            "has_one_pointer": self.config.hosts.ptr == "first",
            "max_answers": self.config.hosts.max_answers or 0,
        }
