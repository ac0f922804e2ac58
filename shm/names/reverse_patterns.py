"""Reverse zones as blocks of addresses, and their records in the name table, which shm/names/reverse.pxd describes."""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple, Self

from shm.names.table import Role
from shm.primitives.wire_names import name_text, parent, reverse_name, suffixes

_PATTERN_HEAD = struct.Struct(">BBBIQB")
_ARPA_DEPTH = 2


class Block(NamedTuple):
    """A CIDR block. Blocks sort by family and then by address, with each before the blocks inside it."""

    size: int  # of an address, in bytes: 4 or 16
    first: bytes
    length: int

    @classmethod
    def of_apex(cls, name: bytes, zone_length: int) -> Self:
        """Return the block of the addresses under a well-formed reverse name, or under an RFC 2317 name.

        An RFC 2317 label is ambiguous (0-31 may be a /27 or a /31), so `zone_length` gives its prefix length.
        """
        *labels, family, _ = name_text(name).split(".")
        if family == "ip6":
            return cls(16, bytes.fromhex("".join(labels[::-1]).ljust(32, "0")), 4 * len(labels))
        length = 8 * len(labels)
        if labels and (classless := re.match(r"(\d+)[/-]", labels[0])):
            labels[0], length = classless[1], zone_length
        return cls(4, bytes(map(int, labels[::-1])).ljust(4, b"\0"), length)

    @property
    def extent(self) -> int:
        """The number of addresses in the block."""
        return 1 << 8 * self.size - self.length

    @property
    def unit(self) -> int:
        """The number of address bits that one label of a reverse name stands for."""
        return 8 if self.size == 4 else 4

    def __contains__(self, address: object) -> bool:
        if not isinstance(address, bytes) or len(address) != self.size:
            return False
        return 0 <= int.from_bytes(address) - int.from_bytes(self.first) < self.extent

    def addresses(self, step: int = 1) -> Iterator[bytes]:
        start = int.from_bytes(self.first)
        return (number.to_bytes(self.size) for number in range(start, start + self.extent, step))

    def node(self) -> bytes:
        """Return the owner of the block's record in the name table: the reverse name of its whole octets or nibbles."""
        name = reverse_name(self.first)
        for _ in range(-(-(8 * self.size - self.length) // self.unit)):
            name = parent(name)
        return name

    def apexes(self) -> list[bytes]:
        """Return the apexes of the DNS zones that make up the block, which a parent delegates and a secondary takes."""
        if self.size == 4 and 24 < self.length < 32:
            label = b"%d/%d" % (self.first[3], self.length)
            return [len(label).to_bytes() + label + self.node()]
        labels = -(-self.length // self.unit)
        starts = self.addresses(1 << 8 * self.size - labels * self.unit)
        return [suffixes(reverse_name(start))[_ARPA_DEPTH + labels] for start in starts]


class StoredPattern(NamedTuple):
    block: Block
    zone: int
    suffix: bytes


def encode_pattern(block: Block, ttl: int, zone: int, head: bytes, suffix: bytes) -> bytes:
    unit, spare = block.unit, -block.length % block.unit
    first = int.from_bytes(block.first) >> 8 * block.size - block.length - spare & (1 << unit) - 1 if spare else 0
    last = first + (1 << (spare or unit)) - 1
    return _PATTERN_HEAD.pack(block.length, first, last, ttl, zone, len(head)) + head + suffix


def encode_generator(labels: int, organisation: int, base: bytes, head: bytes) -> bytes:
    return struct.pack(">BQB", labels, organisation, len(base)) + base + head


def patterns_of(owner: bytes, rrsets: list[tuple[int, int, int, list[bytes]]]) -> Iterator[StoredPattern]:
    """Yield the reverse zones that are stored among one node's RRsets."""
    for rdata in (rdata for role, _, _, rdatas in rrsets if role == Role.PATTERNS for rdata in rdatas):
        length, first, _, _, zone, head_size = _PATTERN_HEAD.unpack_from(rdata)
        above = Block.of_apex(owner, length)
        start = int.from_bytes(above.first) | (first and first << 8 * above.size - above.length - above.unit)
        block = Block(above.size, start.to_bytes(above.size), length)
        yield StoredPattern(block, zone, rdata[_PATTERN_HEAD.size + head_size :])
