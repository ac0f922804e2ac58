"""Lists a zone's records for a transfer, one at a time and all from one generation."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from shm.board.board import Board
from shm.board.counters import CounterBlock
from shm.names.reverse_patterns import Block, patterns_of
from shm.names.table import Pseudo, Role
from shm.names.zone_walk import nodes_under, rrsets_of
from shm.primitives.rrset import AAAA, CNAME, DS, NS, PTR, SOA, A, address_type
from shm.primitives.wire_names import ARPA, WILDCARD_LABEL, address_of_reverse_name, reverse_name, suffixes
from workers.answering.engine import Engine
from workers.answering.reverse import generated_name
from workers.answering.view import View

_APEX = Role.ZONE | Role.OPEN_ZONE


class Record(NamedTuple):
    owner: bytes
    type: int
    ttl: int
    rdata: bytes


class TooLargeError(Exception):
    """The zone's patterns cover more addresses than a transfer may list."""


class ZoneContents:
    """The contents of one zone. Its iterators also yield None now and then, so the caller can let other tasks run."""

    def __init__(self, view: View, board: Board, apex: bytes) -> None:
        self._view, self._apex = view, apex
        self._engine = Engine(view, CounterBlock(), board)
        found, self._prefix_length, _ = self._ask(apex, SOA)
        self.soa = found[0] if found and found[0].type == SOA else None
        self._blocks: list[Block] = []  # the blocks whose PTR records are in the zone
        self._generating: list[Block] = []  # the blocks whose patterns generate forward names in the zone

    def find_blocks(self, max_addresses: int) -> Iterator[None]:
        """Find the address blocks for which the zone has generated records. This must be run before `records`.

        Raises TooLargeError if the blocks hold more than `max_addresses` addresses.
        """
        if self._prefix_length >= 0:
            self._blocks.append(Block.of_apex(self._apex, self._prefix_length))
        for node in self._nodes(ARPA):
            if not node:
                yield None
                continue
            for pattern in patterns_of(*node):
                if self._prefix_length < 0 and self._closest_apex(node[0]) == self._apex:
                    self._blocks.append(pattern.block)
                if self._apex in suffixes(pattern.suffix) and self._generates(pattern.suffix):
                    self._generating.append(pattern.block)
        self._blocks, self._generating = _outermost(self._blocks), _outermost(self._generating)
        if (count := sum(block.extent for block in self._blocks + self._generating)) > max_addresses:
            raise TooLargeError(
                f"its patterns cover {count:,} addresses, and transfer.max_addresses is {max_addresses:,}"
            )

    def records(self) -> Iterator[Record | None]:
        """Yield all the zone's records except its SOA."""
        yield from self._ask(self._apex, NS)[0]
        for node in self._nodes(self._apex):
            yield from self._stored(*node) if node else [None]
        for block in self._blocks:
            classless = self._prefix_length >= 0 and self._apex not in suffixes(reverse_name(block.first))
            for address in block.addresses():
                owner = reverse_name(address)
                owner = owner[: owner[0] + 1] + self._apex if classless else owner
                yield None
                if self._closest_apex(owner) == self._apex:
                    yield from self._ask(owner, PTR)[0]
        for block in self._generating:
            for address in block.addresses():
                yield from self._generated(address)

    def _nodes(self, apex: bytes) -> Iterator[tuple[bytes, list[tuple[int, int, int, list[bytes]]]] | None]:
        for nodes in nodes_under(self._view.names, apex):
            yield from nodes
            yield None

    def _stored(self, owner: bytes, rrsets: list[tuple[int, int, int, list[bytes]]]) -> Iterator[Record]:
        """Yield those of a node's stored records that belong in this zone and are not sent separately."""
        closest = self._closest_apex(owner)
        is_cut = closest == owner != self._apex and self._closest_apex(suffixes(owner)[-2]) == self._apex
        if closest != self._apex and not is_cut:
            return
        address = address_of_reverse_name(owner) if self._blocks else None
        covered = address and any(address in block for block in self._blocks)
        has_own_delegation = any(role == Role.CUT for role, *_ in rrsets)
        for role, rtype, ttl, rdatas in rrsets:
            if role & (Role.STAR | Role.HOSTS_BELOW):
                name = WILDCARD_LABEL + owner
            elif role & (Role.OWN | Role.HOST | Role.CUT) and not owner.startswith(WILDCARD_LABEL):
                name = owner
            else:
                continue
            if is_cut and not (rtype == DS or role == Role.CUT or (rtype == NS and not has_own_delegation)):
                continue
            sent_apart = (name, rtype) == (self._apex, NS) or (covered and name == owner and rtype in (PTR, CNAME))
            if rtype == Pseudo.ROUTE:
                head = self._view.pops(int.from_bytes(rdatas[0][:2]))
                yield from (Record(name, address_type(each), head.ttl, each) for each in head.default_addresses)
            elif rtype not in (SOA, Pseudo.NOTHING) and not sent_apart:
                yield from (Record(name, rtype, ttl, rdata) for rdata in rdatas)
            if is_cut and rtype == NS:
                yield from self._glue(owner, rdatas)

    def _glue(self, child: bytes, servers: list[bytes]) -> Iterator[Record]:
        """Yield the addresses that a zone below this one has for those of its name servers that are in it."""
        for server in dict.fromkeys(each.lower() for each in servers if child in suffixes(each.lower())):
            for role, rtype, ttl, rdatas in rrsets_of(self._view.names, self._view.manifest.hash_key, server):
                if role & (Role.OWN | Role.HOST) and rtype in (A, AAAA):
                    yield from (Record(server, rtype, ttl, rdata) for rdata in rdatas)

    def _generated(self, address: bytes) -> Iterator[Record | None]:
        """Yield the forward record of the name that a pattern generates for the address, if it is in this zone."""
        yield None
        if (name := generated_name(self._view, address)) and self._closest_apex(name) == self._apex:
            found, _, stage = self._ask(name, A if len(address) == 4 else AAAA)
            yield from (record for record in found if stage == "pattern" and record.rdata == address)

    def _generates(self, suffix: bytes) -> bool:
        return any(
            role == Role.GENERATOR for role, *_ in rrsets_of(self._view.names, self._view.manifest.hash_key, suffix)
        )

    def _closest_apex(self, name: bytes) -> bytes | None:
        """Return the name's longest suffix that is this zone's apex or that of a [[zone]], or None."""
        for suffix in reversed(suffixes(name)):
            if suffix == self._apex:
                return suffix
            if any(role & _APEX for role, *_ in rrsets_of(self._view.names, self._view.manifest.hash_key, suffix)):
                return suffix
        return None

    def _ask(self, name: bytes, rtype: int) -> tuple[list[Record], int, str]:
        """Query the engine. Returns the name's own records, the prefix length of its reverse zone, and the stage."""
        query = struct.pack(">6H", 0, 0, 1, 0, 0, 0) + name + struct.pack(">2H", rtype, 1)
        reply, why = self._engine.answer(query, bytes(16), stream=True)
        records, at = [], len(query)
        for _ in range(int.from_bytes(reply[6:8]) if reply and reply[2] & 4 else 0):
            pointer, found_type, _, ttl, size = struct.unpack_from(">HHHIH", reply, at)
            at += 12 + size
            if pointer != 0xC00C:
                break
            records.append(Record(name, found_type, ttl, reply[at - size : at]))
        return records, why["prefix_length"], why["stage"]


def _outermost(blocks: list[Block]) -> list[Block]:
    """Return the blocks that are not inside another, sorted."""
    kept: list[Block] = []
    for block in sorted(blocks):
        if not kept or block.first not in kept[-1]:
            kept.append(block)
    return kept
