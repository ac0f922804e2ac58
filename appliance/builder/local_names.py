"""From hosts and zones to the nodes of the name table."""

import struct
from collections import defaultdict
from collections.abc import Iterable
from itertools import chain, islice

import msgspec

from appliance.domain_names import WILDCARD_LABEL, name_text, parent, reverse_name, suffixes
from appliance.sources.hosts import MAX_ADDRESSES, Host
from shm.name_table import Role
from shm.rrset import AAAA, NS, PTR, SOA, A, RRset, encode_rrset

MAX_POINTERS = 64  # names for one address; shared hosting has thousands, which no reverse lookup wants
_ZONE_TTL = 3600
_NEGATIVE_TTL = 60  # at most, so that resolvers soon see a host that was just added
_SOA_TIMERS = (3600, 600, 1209600)  # refresh, retry, expire

Nodes = dict[bytes, list[tuple[Role, RRset]]]


class Naming(msgspec.Struct, frozen=True):
    """The part of the configuration that shapes the name table."""

    inline: list[Host]
    ttl: int
    zones: list[tuple[bytes, bool]]  # the apex, and whether it falls through
    nameservers: list[bytes]
    hostmaster: bytes

    @property
    def negative_ttl(self) -> int:
        return min(self.ttl, _NEGATIVE_TTL)

    def soa(self, ttl: int, negative_ttl: int, serial: int = 1) -> RRset:
        numbers = struct.pack(">5I", serial % 2**32, *_SOA_TIMERS, negative_ttl)
        return encode_rrset(SOA, ttl, [self.nameservers[0] + self.hostmaster + numbers])

    def visible(self, sourced: Iterable[Host]) -> Iterable[Host]:
        """The inline hosts, and those from sources whose names they do not hide."""
        hidden = {host.owner for host in self.inline}
        return chain(self.inline, (host for host in sourced if host.owner not in hidden))


def has_pointer(host: Host) -> bool:
    return any(host.address) and not host.owner.startswith(WILDCARD_LABEL)


def build_nodes(naming: Naming, sourced: Iterable[Host], serial: int) -> tuple[Nodes, list[str]]:
    """The nodes, and an error for each name that does not get all its addresses."""
    nodes: Nodes = defaultdict(list)
    for apex, falls_through in naming.zones:
        nodes[apex] += [
            (Role.OWN, naming.soa(_ZONE_TTL, naming.negative_ttl, serial)),
            (Role.OWN, encode_rrset(NS, _ZONE_TTL, dict.fromkeys(naming.nameservers))),
            (
                Role.OPEN_ZONE if falls_through else Role.ZONE,
                naming.soa(naming.negative_ttl, naming.negative_ttl, serial),
            ),
        ]
    refused = _add_hosts(nodes, naming.visible(sourced), naming.ttl)
    _add_empty_non_terminals(nodes, {apex for apex, _ in naming.zones})
    return dict(nodes), refused


def _add_hosts(nodes: Nodes, hosts: Iterable[Host], ttl: int) -> list[str]:
    refused = []
    addresses: defaultdict[tuple[bytes, int], dict[bytes, None]] = defaultdict(dict)
    pointers: defaultdict[bytes, dict[bytes, None]] = defaultdict(dict)
    for host in hosts:
        addresses[host.owner, A if len(host.address) == 4 else AAAA][host.address] = None
        if has_pointer(host) and len(pointers[host.address]) < MAX_POINTERS:
            pointers[host.address][host.owner] = None
    for (owner, rtype), rdatas in addresses.items():
        if len(rdatas) > MAX_ADDRESSES:
            refused.append(f"{name_text(owner)} has {len(rdatas)} addresses; the first {MAX_ADDRESSES} are served")
            rdatas = dict.fromkeys(islice(rdatas, MAX_ADDRESSES))
        if owner.startswith(WILDCARD_LABEL):
            nodes[parent(owner)].append((Role.WILDCARD, encode_rrset(rtype, ttl, rdatas)))
        else:
            nodes[owner].append((Role.OWN, encode_rrset(rtype, ttl, rdatas)))
    for address, owners in pointers.items():
        nodes[reverse_name(address)].append((Role.OWN, encode_rrset(PTR, ttl, owners)))
    return refused


def _add_empty_non_terminals(nodes: Nodes, apexes: set[bytes]) -> None:
    """Give a node to every name between a zone's apex and a name in it."""
    for above in {parent(owner) for owner in nodes if owner[0]} if apexes else ():
        in_zone = False
        for suffix in suffixes(above):
            in_zone = in_zone or suffix in apexes
            if in_zone:
                nodes.setdefault(suffix, [])
