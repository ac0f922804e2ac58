"""What is done with the names of a domain that are neither local nor blocked, as a manifest says it.

A list of upstreams is a *server set*. Its id is in the cache key of its answers, and in each miss. The id of the
general upstreams is GENERAL_ID, and that of any other set is a hash of its upstreams.
"""

from enum import IntEnum

import msgspec

from shm.manifest import Forwarding, Manifest
from shm.primitives.wire_names import ROOT

GENERAL_ID, NO_SERVERS = 0, 1  # workers/answering/domain_table.pxd repeats these, and the numbers of Servers


class Servers(IntEnum):
    GENERAL = 0  # those of the client's group, or else forward.upstreams
    PRIVATE = 1  # those of the general upstreams that may be asked for private names
    OWN = 2
    NONE = 3  # the names are answered here


class DomainRule(msgspec.Struct, frozen=True, omit_defaults=True):
    domains: list[bytes]  # one that begins with the label * stands for only the names below
    servers: Servers = Servers.GENERAL
    set_id: int = NO_SERVERS  # for Servers.OWN
    protects: bool = False  # against rebinding
    ipv4: bytes = b""  # encoded RRsets
    ipv6: bytes = b""
    has_all_names: bool = False  # where it is not forwarded, a name gets NODATA and not NXDOMAIN
    is_zone: bool = False  # where it is not forwarded, the domain itself has a SOA and NS records
    is_built_in: bool = False


class DomainRules(msgspec.Struct, frozen=True, omit_defaults=True):
    rules: list[DomainRule] = []  # of two for one domain, the later counts
    unprotected: list[bytes] = []  # the domains that may have private addresses
    keeps_plain_names: bool = False


def set_ids(forwarding: Forwarding) -> list[int]:
    """Return the ids of the server sets. A manifest that was stored without them has one set for each rule."""
    if forwarding.set_ids:
        return forwarding.set_ids
    general = msgspec.msgpack.decode(forwarding.domains, type=dict[bytes, int]).get(ROOT)
    return [
        GENERAL_ID if number == general else NO_SERVERS + 1 + number for number in range(len(forwarding.server_sets))
    ]


def domain_rules_of(manifest: Manifest) -> DomainRules:
    """Return all rules, beginning with one for the root.

    Those that only name upstreams are in `Forwarding.domains`, where the workers of earlier releases look for them
    during an upgrade.
    """
    stored = msgspec.msgpack.decode(manifest.domain_rules or b"\x80", type=DomainRules)
    plain = [DomainRule([ROOT])]
    if forwarding := manifest.forwarding:
        domains: dict[int, list[bytes]] = {}
        for domain, number in msgspec.msgpack.decode(forwarding.domains, type=dict[bytes, int]).items():
            if domain != ROOT:
                domains.setdefault(number, []).append(domain)
        ids = set_ids(forwarding)
        plain += [DomainRule(each, Servers.OWN, ids[number]) for number, each in domains.items()]
    return msgspec.structs.replace(stored, rules=plain + stored.rules)
