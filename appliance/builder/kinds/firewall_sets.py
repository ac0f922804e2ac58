"""Firewall sets, and the domains whose addresses go into them."""

from collections.abc import Iterable

import msgspec

from appliance.builder.compile.job import Job
from appliance.builder.kinds.blocklists import ListSource
from appliance.builder.plan.kind import Draft, Kind, ManifestFields
from appliance.builder.plan.source import NewVersion, Source
from appliance.config.schema import Config
from appliance.config.values import Location
from shm.manifest import SetEntry


class DomainsSource(ListSource):
    """A source of domains is read and indexed as a blocklist whose every name covers its subdomains."""

    def __init__(self, location: Location) -> None:
        super().__init__(location, "subdomains", "auto")
        self.recipe = (b"sets",)

    def job(self, new: NewVersion) -> Job:
        return msgspec.structs.replace(super().job(new), is_for_sets=True)


class FirewallSets(Kind):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._domains = [msgspec.msgpack.encode(list(map(bytes, settings.domains))) for settings in config.ipset]

    @staticmethod
    def sources(config: Config) -> Iterable[Source]:
        return [DomainsSource(location) for settings in config.ipset for location in settings.sources]

    async def publish(self, draft: Draft) -> ManifestFields:
        sets = []
        for settings, domains in zip(self.config.ipset, self._domains, strict=True):
            segments = (draft.segment_of(DomainsSource(location).key) for location in settings.sources)
            sets.append(
                SetEntry(
                    backend=settings.backend,
                    table=settings.table or "",
                    ipv4=str(settings.ipv4) if settings.ipv4 else None,
                    ipv6=str(settings.ipv6) if settings.ipv6 else None,
                    margin=int(settings.margin),
                    domains=domains,
                    segments=list(filter(None, segments)),
                )
            )
        return {"sets": sets}
