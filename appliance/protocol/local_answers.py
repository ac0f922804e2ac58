"""What the local data answers for a name. No upstream is asked, and the query is neither counted nor recorded."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from appliance.protocol.messages import Question
from appliance.protocol.questions import query_for
from workers.answering.engine import Engine

_HEAD = struct.Struct(">HHHIH")  # a record's compressed owner, type, class, TTL and length of data
_ASKED_NAME = 0xC00C  # a pointer to the name in the question


class LocalRecord(NamedTuple):
    type: int
    ttl: int
    rdata: bytes
    stage: str  # of the engine, which has answered


def local_records(engine: Engine, name: bytes, rtype: int, client: bytes | None = None) -> Iterator[LocalRecord]:
    """Yield the name's own records in the answer. The default client is trusted, and so gets names outside zones."""
    query, trusted = query_for(Question(name, rtype, "")), engine.view.manifest.trusted
    reply, why = engine.look_up(query, client or (trusted[0][0] if trusted else bytes(16)))
    at = len(query)
    for _ in range(int.from_bytes(reply[6:8]) if why["stage"] in ("local", "route", "pattern") else 0):
        owner, found_type, _, ttl, size = _HEAD.unpack_from(reply, at)
        if owner != _ASKED_NAME:
            return
        at += _HEAD.size + size
        yield LocalRecord(found_type, ttl, reply[at - size : at], why["stage"])
