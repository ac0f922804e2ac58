"""RRsets, encoded once by the builder and copied into replies as they are."""

import struct
from collections.abc import Collection

import msgspec

A, NS, SOA, PTR, AAAA = 1, 2, 6, 12, 28

_QUESTION_POINTER = 0xC00C
_CLASS_IN = 1
_RECORD_HEAD = struct.Struct(">HHHIH")


class RRset(msgspec.Struct, array_like=True, frozen=True, gc=False):
    """`count` records in wire form. Each owner is a pointer to the question's name."""

    type: int
    count: int
    wire: bytes


def encode_rrset(rtype: int, ttl: int, rdatas: Collection[bytes]) -> RRset:
    records = [_RECORD_HEAD.pack(_QUESTION_POINTER, rtype, _CLASS_IN, ttl, len(rdata)) + rdata for rdata in rdatas]
    return RRset(rtype, len(rdatas), b"".join(records))
