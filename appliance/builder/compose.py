"""From a configuration to the parts of a manifest that are not segments."""

import ipaddress
from collections.abc import Iterable, Mapping
from pathlib import Path

from appliance.builder.catalog import list_key, own_list_keys, zone_key
from appliance.builder.ledger import Built, SourceKey
from appliance.builder.naming import Naming, ZonePlan
from appliance.config.load import inline_hosts
from appliance.config.schema import Blocking, Blocklist, Config
from appliance.config.values import Location, Network
from appliance.sources.hosts import parse_hosts
from shm.entries import Layer
from shm.manifest import ListEntry
from shm.rrset import AAAA, A, encode_rrset
from shm.rules import Mode

_MAPPED = ipaddress.IPv6Network("::ffff:0:0/96")


def naming_of(config: Config, sources: Mapping[SourceKey, Built]) -> Naming:
    files = [sources.get(key) if (key := zone_key(zone)) else None for zone in config.zone]
    return Naming(
        inline=parse_hosts(inline_hosts(config), Layer.INLINE).entries,
        ttl=config.hosts.ttl,
        zones=[
            ZonePlan(bytes(zone.name), zone.fallthrough, file.segment if file else None)
            for zone, file in zip(config.zone, files, strict=True)
        ],
        nameservers=[bytes(name) for name in config.authority.nameservers],
        hostmaster=bytes(config.authority.hostmaster),
    )


def list_entries(config: Config, sources: Mapping[SourceKey, Built]) -> list[ListEntry]:
    """The commands' own lists come first, so that they win a tie."""
    block, allow = own_list_keys(config)
    own = [
        (block, Blocklist(Location(f"store:{block.target}", Path()))),
        (allow, Blocklist(Location(f"store:{allow.target}", Path()), action="allow")),
    ]
    return [
        _list_entry(entry, config.blocking, built.segment)
        for key, entry in [*own, *((list_key(entry), entry) for entry in config.blocklist)]
        if (built := sources.get(key)) and built.segment
    ]


def _list_entry(entry: Blocklist, defaults: Blocking, segment: str) -> ListEntry:
    ipv4 = defaults.ipv4 if entry.ipv4 is None else entry.ipv4
    ipv6 = defaults.ipv6 if entry.ipv6 is None else entry.ipv6
    return ListEntry(
        name=entry.name or entry.source.label,
        segment=segment,
        allows=entry.action == "allow",
        mode=Mode[(entry.mode or defaults.mode).upper()],
        forces_mode=entry.mode is not None,
        ipv4=encode_rrset(A, defaults.ttl, dict.fromkeys(address.packed for address in ipv4)),
        ipv6=encode_rrset(AAAA, defaults.ttl, dict.fromkeys(address.packed for address in ipv6)),
    )


def address_ranges(networks: Iterable[Network]) -> list[tuple[bytes, bytes]]:
    """Sorted and disjoint. An IPv6 network such as ::/0 does not take in the IPv4 clients that are mapped into it."""
    wide: list[ipaddress.IPv6Network] = []
    for network in (each.addresses for each in networks):
        if isinstance(network, ipaddress.IPv4Network):
            wide.append(ipaddress.IPv6Network((int(_MAPPED[0]) + int(network[0]), 96 + network.prefixlen)))
        elif network != _MAPPED and network.supernet_of(_MAPPED):
            wide += network.address_exclude(_MAPPED)
        else:
            wide.append(network)
    return [(network[0].packed, network[-1].packed) for network in ipaddress.collapse_addresses(wide)]
