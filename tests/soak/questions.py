"""Writes queries and reads replies, without any of the product's code."""

import socket
import struct
import zlib
from collections.abc import Callable
from typing import NamedTuple

A, CNAME, SOA, PTR, TXT, RRSIG = 1, 5, 6, 12, 16, 46
SERVFAIL, NXDOMAIN = 2, 3
FORWARDED = {"cached", "missed", "absent", "firewall", "tls", "https", "aliased", "unlisted"}
TTL = 60  # of the upstreams' answers

_ASKED_NAME = b"\xc0\x0c"  # a pointer to it


class Reply(NamedTuple):
    rcode: int
    records: list[tuple[int, bytes]]  # the TTL and data of each answer
    wire: bytes
    signatures: int  # the number of them in the answer section

    @property
    def addresses(self):
        return [".".join(map(str, data)) for _, data in self.records]


class Question(NamedTuple):
    job: str
    wire: bytes  # the query, without its id
    is_right: Callable[[Reply], bool]
    wants_signatures: bool = False

    def verdict(self, wire):
        """Judge a reply as "right", "wrong", "failed" or "lost".

        "failed" is a SERVFAIL for a forwarded name, which a worker sends when it could not ask its upstream. "lost" is
        a reply with TC from a worker that has too many waiting for their signatures, as after a pause.
        """
        at = self.wire.index(0, 10) + 7
        if wire[12:at] != self.wire[10 : at - 2] or not wire[2] & 0x80:
            return "wrong"
        if wire[2] & 0x02:
            return "lost" if self.wants_signatures else "wrong"
        records, owners, asked_type = [], [_ASKED_NAME], int.from_bytes(wire[at - 4 : at - 2])
        signatures = 0
        for _ in range(int.from_bytes(wire[6:8])):
            if self.wants_signatures and wire.startswith(_ASKED_NAME + RRSIG.to_bytes(2), at):
                at += 12 + int.from_bytes(wire[at + 10 : at + 12])
                signatures += 1
                continue
            if not (owner := next((each for each in owners if wire.startswith(each, at)), None)):
                return "wrong"
            rtype, ttl, size = struct.unpack_from(">H2xIH", wire, at + len(owner))
            is_alias = self.job == "aliased" and not records
            if rtype != (CNAME if is_alias else asked_type):
                return "wrong"
            at += len(owner) + 10 + size
            records.append((ttl, wire[at - size : at]))
            if is_alias:  # the next owner is its target, in full or as a pointer
                owners = [wire[at - size : at], (0xC000 + at - size).to_bytes(2)]
        reply = Reply(wire[3] & 0xF, records, wire, signatures)
        if reply.rcode == SERVFAIL and self.job in FORWARDED:
            return "failed"
        return "right" if self.is_right(reply) else "wrong"


def is_blocked(reply):
    return reply[:2] == (0, [(60, bytes(4))])


def is_absent(reply):
    return reply[:2] == (NXDOMAIN, [])


def is_forwarded(name):
    """Return a function that tells whether a reply has the upstreams' address for the name."""
    address = address_for(wire_name(name))
    return lambda reply: [(ttl <= TTL, data) for ttl, data in reply.records] == [(True, address)]


def address_for(name):
    return b"\x0a" + zlib.crc32(name).to_bytes(4)[1:]


def wire_name(name):
    return b"".join(bytes([len(label)]) + label for label in name.encode().split(b".")) + b"\0"


def query_for(name, rtype=A, option=b"", rclass=1):
    edns = struct.pack(">xHHIH", 41, 1232, 0, len(option)) + option if option else b""
    return (
        struct.pack(">5H", 0x0100, 1, 0, 0, bool(option)) + wire_name(name) + struct.pack(">HH", rtype, rclass) + edns
    )


def with_do(query):
    """Return a query of `query_for` with the DO flag set."""
    end = query.index(0, 10) + 5
    options = query[end + 9 :] or bytes(2)  # with their length
    return query[:8] + b"\0\1" + query[10:end] + struct.pack(">xHHI", 41, 1232, 0x8000) + options


def subnet_option(network, scope):
    """Return the client subnet option for a /24."""
    return struct.pack(">HHHBB", 8, 7, 1, 24, scope) + socket.inet_aton(network)[:3]
