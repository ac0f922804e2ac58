"""From a configuration to the parts of a manifest that need no source."""

import ipaddress
from collections.abc import Iterable

from appliance.builder.local_names import Naming
from appliance.config.load import inline_hosts
from appliance.config.schema import Blocking, Blocklist, Config
from appliance.config.values import Network
from appliance.sources.hosts import parse_hosts
from shm.manifest import ListAction, ListEntry
from shm.rrset import AAAA, A, encode_rrset

_MAPPED = ipaddress.IPv6Network("::ffff:0:0/96")


def naming_of(config: Config) -> Naming:
    return Naming(
        inline=parse_hosts(inline_hosts(config)).hosts,
        ttl=config.hosts.ttl,
        zones=[(bytes(zone.name), zone.fallthrough) for zone in config.zone],
        nameservers=[bytes(name) for name in config.authority.nameservers],
        hostmaster=bytes(config.authority.hostmaster),
    )


def list_entry(entry: Blocklist, defaults: Blocking, segment: str) -> ListEntry:
    ipv4 = defaults.ipv4 if entry.ipv4 is None else entry.ipv4
    ipv6 = defaults.ipv6 if entry.ipv6 is None else entry.ipv6
    return ListEntry(
        name=entry.name or entry.source.written,
        segment=segment,
        action=ListAction.ALLOW if entry.action == "allow" else ListAction[(entry.mode or defaults.mode).upper()],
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
