"""Blocklist rules and their encoding. shm/blocklist/index.pxd repeats the values of Kind and Mode.

A policy is all of one list's rules for one name, with numbers in network order:

    policy:  rules | u8 0
    rule:    u8 kind | u8 mode | u16 IPv4 count | u16 IPv6 count | records (shm/primitives/rrset.py), IPv4 first

A rule whose mode is ALIAS has no addresses, and one record with its target.
"""

import struct
from collections.abc import Iterable
from enum import IntEnum
from typing import Final, NamedTuple

import msgspec

from shm.primitives.rrset import AAAA, MAX_ADDRESSES, A, encode_records


class Kind:
    """The bits of a rule's kind. They are plain ints, as an enum's operators would dominate a list's parsing time."""

    SELF: Final = 1  # the rule covers the name itself
    BELOW: Final = 2  # the rule covers the names below it
    SUBTREE: Final = SELF | BELOW
    ALLOW: Final = 4  # ALLOW and IMPORTANT together form the rule's rank; the highest rank wins
    IMPORTANT: Final = 8
    CANCELLABLE: Final = 16  # the rule was written in Adblock syntax, so $badfilter can cancel it
    CANCELS: Final = 32  # $badfilter: disables, in every list, the cancellable rules with the same four low bits
    INHERITS: Final = 64  # the rule uses the addresses of the exact rule for the same name
    REWRITES: Final = 128  # $dnsrewrite: the rule competes only with other rewrites, and gives no sinkhole


class Mode(IntEnum):
    """How a blocked name is answered. If a list gives one rule two modes, the higher value wins."""

    OF_LIST = 0  # use the mode that is configured for the list
    REFUSED = 1
    NODATA = 2
    NXDOMAIN = 3
    SINKHOLE = 4
    ALIAS = 5  # a CNAME
    SERVFAIL = 6


class Rule(NamedTuple):
    kind: int
    mode: int = Mode.OF_LIST
    addresses: tuple[bytes, ...] = ()  # or for an alias, its target


class RegexRule(msgspec.Struct, array_like=True, frozen=True):
    """A rule that cannot be looked up by name in an index, and is matched as a regular expression."""

    text: str  # as written, for `explain`
    regex: str
    literal: bytes  # a substring of every matching name, when the name is written with a leading dot and a final NUL
    kind: int
    types: tuple[int, ...] = ()  # if not empty, the rule applies only to these query types
    other_types: tuple[int, ...] = ()  # the rule does not apply to these query types
    spared: tuple[str, ...] = ()  # the rule does not apply to these domains or the names below them
    clients: tuple[str, ...] = ()  # if not empty, the rule applies only to these networks and groups
    other_clients: tuple[str, ...] = ()
    is_inverted: bool = False  # the rule applies to the names that the expression does not match
    for_names: bool = True
    for_addresses: bool = False  # it is also held against the text of each address in an upstream's answer
    policy: bytes = b""  # its own answer, if it has one

    @property
    def is_plain(self) -> bool:
        """Whether the first release, which reads only the fields up to `spared`, would apply it rightly."""
        is_special = self.clients or self.other_clients or self.is_inverted or self.policy or self.kind & Kind.REWRITES
        return self.for_names and not is_special


_ERRORS = (Mode.REFUSED, Mode.NXDOMAIN, Mode.SERVFAIL)
_RULE_HEAD = struct.Struct(">BBHH")


def rewrite_strength(policy: bytes, qtype: int) -> int:
    """Order a rewrite among those of its rank, as `strength_of` in workers/answering/matching.pyx describes."""
    _, mode, ipv4, ipv6 = _RULE_HEAD.unpack_from(policy.ljust(_RULE_HEAD.size, b"\0"))
    return 3 if mode in _ERRORS else 2 if mode == Mode.ALIAS else bool({A: ipv4, AAAA: ipv6}.get(qtype))


def encode_policy(rules: Iterable[Rule]) -> tuple[bytes, bool]:
    """Encode one name's rules as a policy, merging the rules of the same kind.

    Returns the policy, and whether any addresses were left out for exceeding MAX_ADDRESSES.
    """
    modes: dict[int, int] = {}
    addresses: dict[int, dict[bytes, None]] = {}
    targets: dict[int, tuple[bytes, ...]] = {}
    for kind, mode, own in rules:
        choices = modes.get(kind, 0), max(mode, Mode.SINKHOLE if own else 0)
        modes[kind] = max(choices, key=lambda each: (each in _ERRORS, each)) if kind & Kind.REWRITES else max(choices)
        addresses.setdefault(kind, {}).update(dict.fromkeys(() if mode == Mode.ALIAS else own))
        if mode == Mode.ALIAS:
            targets.setdefault(kind, own)
    parts, excess = [], False
    for kind in sorted(modes, key=lambda kind: (-modes[kind], kind)):  # in a lookup, the first of two equal rules wins
        if modes[kind] == Mode.ALIAS:
            parts += [_RULE_HEAD.pack(kind, Mode.ALIAS, 0, 0), encode_records(targets[kind])]
            continue
        source = Kind.SELF if kind & Kind.INHERITS and Kind.SELF in modes else kind
        ipv4 = [address for address in addresses[source] if len(address) == 4]
        ipv6 = [address for address in addresses[source] if len(address) == 16]
        if max(len(ipv4), len(ipv6)) > MAX_ADDRESSES:
            ipv4, ipv6, excess = ipv4[:MAX_ADDRESSES], ipv6[:MAX_ADDRESSES], True
        parts += [_RULE_HEAD.pack(kind, modes[source], len(ipv4), len(ipv6)), encode_records(ipv4 + ipv6)]
    return b"".join(parts) + b"\0", excess
