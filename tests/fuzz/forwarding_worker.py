"""A worker's forwarder and UDP loop without their threads, and the settings that the fuzzed forwarder is given."""

import contextlib
import itertools
import os
import select
import socket

import msgspec
from msgspec.structs import replace

from shm.board.counters import CounterBlock
from shm.manifest import UpstreamEntry
from tests.fuzz.served import MAX_TTL, STALE_SECONDS
from workers.answering.engine import Engine
from workers.forwarding.loop import ForwarderLoop
from workers.forwarding.rules import Rules
from workers.forwarding.upstream import Upstream
from workers.transport.backlog import unpack_queries
from workers.transport.udp_loop import UdpLoop

TIMEOUT = 2000  # milliseconds; the longest of any settings
DOMAINS = (b"\0", b"\1a\4test\0", b"\1b\1a\4test\0", b"\1c\4test\0")

# The upstreams by their place. The first three answer over UDP, and the fourth is a closed port.
_CLOSED, _TLS, _HTTPS = 3, 4, 5
_SETS = [
    [[0], [0, 1, 2], [_TLS], [_CLOSED, 1]],
    [[1, 0], [_TLS, 0], [_HTTPS, _TLS], [_CLOSED]],
    [[2, _CLOSED, _HTTPS, 0, 1], [2], [0, _TLS], [1]],
]
_HASH_KEY = bytes(16)


def settings_for(addresses, served):
    """Return the settings to choose from. `addresses` are those of the four UDP upstreams.

    `served` is the engine's, which has a server set for each of DOMAINS.
    """
    numbers = msgspec.msgpack.decode(served.domains)
    ids = [served.set_ids[numbers[domain]] for domain in DOMAINS]
    ends = [*(("udp", *address[:2]) for address in addresses), ("tls", "127.0.0.1", 1), ("https", "127.0.0.1", 1)]
    entries = [
        UpstreamEntry(str(place), *end, "/", "up.test", tuple(range(5 * place, 5 * place + 5)))
        for place, end in enumerate(ends)
    ]

    def settings(sets, first=0, timeout=TIMEOUT, bootstrap=(1, 0)):
        limits = {"timeout": timeout / 1000, "max_ttl": MAX_TTL, "stale": STALE_SECONDS, "bootstrap": list(bootstrap)}
        return replace(served, upstreams=entries, server_sets=sets[first:], set_ids=ids[first:], **limits)

    return [*map(settings, _SETS), settings(_SETS[0], 1, timeout=300, bootstrap=()), None]


def is_readable(descriptor, milliseconds=0):
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    return bool(poller.poll(milliseconds))


class Worker:
    """Does for the loop what `workers.forwarding.forwarder` does, but leaves streams and the firewall to its caller."""

    def __init__(self, view, board, listener, backlog):
        fast, self._slow = Engine(view, CounterBlock(), board, False), Engine(view, CounterBlock(), board)
        self.loop, self.address = ForwarderLoop(fast), listener.getsockname()
        self._udp, self._backlog = UdpLoop(listener.fileno(), fast, self.loop, backlog.write_end), backlog
        self._by_label, self._numbers = memoryview(bytearray(8 * 32)).cast("Q"), itertools.count(1)
        self._rules, self._deferred = [], {}

    def configure(self, settings, fills_sets, keeps_upstreams):
        known = {each.entry: each for rules in self._rules[-1:] for each in rules.upstreams if keeps_upstreams}
        upstreams = [
            known.get(entry) or Upstream(entry, next(self._numbers), self._by_label, _HASH_KEY)
            for entry in (settings.upstreams if settings else [])
        ]
        self._rules.append(Rules(settings, upstreams))
        self.loop.configure(self._rules[-1], fills_sets)
        self._retire()

    def take_queries(self):
        """Let the UDP loop and the slow path take what clients have sent."""
        while self._udp.step():
            for query in self._backlog.take():
                self._answer(query)

    def run(self):
        """Yield the loop's requests until it has no more to do.

        The loop runs only when its thread would wake, and the requests are taken only when trio's would. A missing
        wakeup therefore shows as a missing answer.
        """
        self.take_queries()
        while is_readable(self.loop.poller) or is_readable(self.loop.trio_bell):
            if is_readable(self.loop.poller):
                self.loop.step()
            with contextlib.suppress(BlockingIOError):
                os.eventfd_read(self.loop.trio_bell)
                yield self._without_deferred(self.loop.take_requests())
        self._retire()

    def is_idle(self):
        return self.loop.is_idle() and len(self._rules) == 1 and self.loop.retire(self._rules[0])

    def _retire(self):
        """Free the earlier rules as soon as the loop allows it, so that any later use of them is reported."""
        self._rules[:-1] = itertools.filterfalse(self.loop.retire, self._rules[:-1])

    def _without_deferred(self, requests):
        for deferred, answer in requests.deferred:
            (query,), _ = unpack_queries(deferred)
            self._answer(query, answer)
        for ticket, answer in requests.answers:
            if ticket in self._deferred:
                self._answer(self._deferred[ticket], answer)
        requests.answers = [each for each in requests.answers if not self._deferred.pop(each[0], None)]
        return requests

    def _answer(self, query, fetched=None):
        miss, waits = query.answer(self._slow, fetched)
        if waits:
            self._deferred[ticket := 2**32 + next(self._numbers)] = query
            self.loop.fetch(miss, ticket)
        elif miss:
            self.loop.fetch(miss)


def bound_socket(host="127.0.0.1"):
    sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    sock.bind((host, 0))
    return sock
