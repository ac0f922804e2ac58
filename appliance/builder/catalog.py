"""The sources that a configuration names, and those that every appliance reads."""

from typing import NamedTuple

from appliance.builder.ledger import Kind, SourceKey
from appliance.config.schema import Blocklist, Config, Download, Zone
from appliance.config.values import Location
from appliance.domain_names import name_text, suffixes
from appliance.sources.lists.reading import STORED
from appliance.store.opening import layout_of


class Source(NamedTuple):
    key: SourceKey
    label: str
    download: Download
    refresh: float
    recipe: tuple[bytes, ...] = ()  # what else its segment depends on: a zone's apex, and the zones below it
    implicit: bool = False  # the commands' own


def list_key(entry: Blocklist) -> SourceKey:
    return _key("blocklist", entry.source, entry.match, entry.format)


def zone_key(zone: Zone) -> SourceKey | None:
    return _key("zone", zone.file, name_text(zone.name)) if zone.file else None


def own_list_keys(config: Config) -> tuple[SourceKey, SourceKey]:
    """Of `shardns block` and `shardns allow`."""
    layout = layout_of(config)
    block, allow = (SourceKey("blocklist", "store", each, ("auto", STORED)) for each in (layout.block, layout.allow))
    return block, allow


def sources_of(config: Config) -> dict[SourceKey, Source]:
    found: dict[SourceKey, Source] = {}

    def add(key: SourceKey, label: str, refresh: float | None = None, recipe: tuple[bytes, ...] = ()) -> None:
        found.setdefault(key, Source(key, label, config.download, refresh or config.download.refresh, recipe))

    for location in config.hosts.sources:
        add(_key("hosts", location), location.label)
    below: dict[bytes, list[bytes]] = {bytes(zone.name): [] for zone in config.zone}
    for apex in below:
        for above in below.keys() & suffixes(apex)[:-1]:
            below[above].append(apex)
    for zone in config.zone:
        if zone.file and (key := zone_key(zone)):
            add(key, zone.file.label, recipe=(bytes(zone.name), *below[zone.name]))
    for entry in config.blocklist:
        add(list_key(entry), entry.source.label, entry.refresh)
    for key in (SourceKey("hosts", "store", layout_of(config).hosts), *own_list_keys(config)):
        found.setdefault(key, Source(key, f"store:{key.target}", config.download, 0, implicit=True))
    return found


def _key(kind: Kind, location: Location, *variant: str) -> SourceKey:
    return SourceKey(kind, location.place, location.target, variant)
