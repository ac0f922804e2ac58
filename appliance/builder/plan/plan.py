"""The plan: all that follows from one configuration. It is made once, at a start or a reload."""

from collections.abc import Sequence
from typing import TypeVar

import msgspec
import xxhash

from appliance.builder.compile.build_record import SourceKey
from appliance.builder.compile.name_inputs import ConfiguredNames
from appliance.builder.plan.kind import Kind
from appliance.builder.plan.source import Source
from appliance.config.schema import Config

_Kind = TypeVar("_Kind", bound=Kind)


class Plan:
    def __init__(self, config: Config, kinds: Sequence[type[Kind]]) -> None:
        """Raises OperatorError if a kind refuses the configuration."""
        self.config = config
        self.kinds = [kind(config) for kind in kinds]
        self.sources = sources_of(config, kinds)
        self.zones = [zone for kind in self.kinds for zone in kind.zones]
        self.checks = [check for kind in self.kinds for check in kind.checks]
        self.names = ConfiguredNames(
            entries=b"".join(kind.entries for kind in self.kinds),
            ttl=config.hosts.ttl,
            zones=[(zone.name, zone.falls_through) for zone in self.zones],
            nameservers=[bytes(name) for name in config.authority.nameservers],
            hostmaster=bytes(config.authority.hostmaster),
        )
        self.names_stamp = xxhash.xxh3_128_hexdigest(msgspec.msgpack.encode(self.names))

    def kind(self, wanted: type[_Kind]) -> _Kind:
        return next(kind for kind in self.kinds if isinstance(kind, wanted))


def sources_of(config: Config, kinds: Sequence[type[Kind]]) -> dict[SourceKey, Source]:
    """Every source once, as `status` orders them: the configured ones, then the commands' names, then their rules."""
    named = [source for kind in kinds for source in kind.sources(config)]
    sources: dict[SourceKey, Source] = {}
    for source in sorted(named, key=lambda each: (each.implicit, each.implicit and not each.holds_names)):
        sources.setdefault(source.key, source)
    return sources
