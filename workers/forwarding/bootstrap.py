"""Finds the addresses of upstreams that are given by name, by asking the servers of `forward.bootstrap`.

The questions go through the forwarder like any other, and their answers are cached under keys of their own.
"""

import hashlib
import math
from collections.abc import Callable
from functools import partial

import trio

from shm.board.cache import HEAD_BYTES
from shm.primitives.rrset import AAAA, A
from shm.primitives.wire_names import address_text, wire_from_labels
from workers.forwarding.answers import MISS_HEAD_BYTES, firewall_records
from workers.forwarding.streams.dialing import Lookup

_SERVFAIL = 2
_KNOWN_SECONDS = 0.1  # how long to wait for an answer if the name had addresses before, which are then used


class Bootstrap:
    def __init__(self, fetch: Callable[[bytes, Callable[[bytes | None], None]], None], salt: bytes) -> None:
        """`salt` stands for the servers, so that the answers of others are not used."""
        self._fetch, self._salt = fetch, salt
        self._known: dict[tuple[str, int], list[str]] = {}

    def lookups(self, host: str) -> list[Lookup]:
        return [partial(self._look_up, host, qtype) for qtype in (A, AAAA)]

    async def _look_up(self, host: str, qtype: int) -> list[str]:
        def take(answer: bytes | None) -> None:
            if answer and answer[HEAD_BYTES + 3] & 0xF != _SERVFAIL:
                found = [address_text(value) for _, rtype, value, _ in firewall_records(answer) if rtype == qtype]
                self._known[host, qtype] = found
            answered.set()

        name = wire_from_labels(host.encode("idna").lower().removesuffix(b".").split(b"."))
        question, answered = name + qtype.to_bytes(2) + b"\0\1", trio.Event()
        self._fetch(
            hashlib.blake2s(self._salt + question, digest_size=8).digest().ljust(MISS_HEAD_BYTES, b"\0") + question,
            take,
        )
        with trio.move_on_after(_KNOWN_SECONDS if (host, qtype) in self._known else math.inf):
            await answered.wait()
        if (host, qtype) not in self._known:
            raise OSError(f"no bootstrap server answers for {host}")
        if not self._known[host, qtype]:
            raise OSError(f"the bootstrap servers know no address for {host}")
        return self._known[host, qtype]
