"""Fetches the answer to one question: decides which upstream to ask when, and handles each attempt's outcome."""

import os
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Protocol

from shm.manifest import Forwarding
from workers.forwarding.answers import Fault, make_query, read_reply
from workers.forwarding.datagrams import Datagrams
from workers.forwarding.https import Https
from workers.forwarding.tcp_stream import Stream
from workers.forwarding.ranking import SHORTEST_WAIT, Group, Upstream

Waiter = Callable[[bytes | None], None]  # called with the answer, or with None if it should look in the cache

_RETRY_SECONDS = 5.0  # how often an upstream other than the best gets a query, to see whether it has improved


def _random_ids() -> Iterator[int]:
    while True:
        yield from memoryview(os.urandom(4096)).cast("H")


_ids = _random_ids()  # a generator is lazy, so forked workers do not share random IDs


def _nothing() -> None:
    pass


class FetchOwner(Protocol):
    """What a fetch needs from the forwarder: its transports, its timers, and a place for the result."""

    datagrams: Datagrams

    def connection_to(self, upstream: Upstream, settings: Forwarding) -> Stream | Https: ...

    def wake(self, fetch: "Fetch", when: float) -> None: ...

    def finish(self, fetch: "Fetch", answer: bytes | None) -> None: ...


class Fetch:
    """The search for one miss's answer among a group's upstreams, with the clients that are waiting for it."""

    __slots__ = ("attempts", "deadline", "forwarder", "group", "key", "miss", "silent", "untried", "waiters", "wake_at")

    def __init__(self, forwarder: FetchOwner, group: Group, miss: bytes, key: int) -> None:
        self.forwarder, self.group, self.miss, self.key = forwarder, group, miss, key
        self.waiters: list[Waiter] = []
        self.attempts: list[_Attempt] = []
        self.untried: list[Upstream] | None = None  # the next to ask is last; None while another worker is fetching
        self.silent: list[Upstream] = []  # the upstreams that timed out
        self.deadline = monotonic() + group.settings.timeout
        self.wake_at = 0.0  # when its current timer is due; its other timers in the heap are ignored

    def begin(self) -> None:
        """Rank the upstreams and ask the best, or first one that has had no query for _RETRY_SECONDS."""
        now, upstreams = monotonic(), self.group.upstreams
        self.untried = sorted(upstreams, key=Upstream.rank)[::-1] if len(upstreams) > 1 else upstreams.copy()
        best = self.untried[-1]
        for upstream in self.untried[:-1]:
            if now - upstream.asked_at > _RETRY_SECONDS:
                self.untried.remove(upstream)
                self.untried.append(upstream)
                break
        self.ask_next(best.hedge_delay())

    def ask_next(self, hedge_delay: float | None = None) -> None:
        """Ask the next upstream, or fail the fetch if none is left and no attempt is open.

        Earlier attempts stay open, and the first good reply wins.
        """
        now, timeout = monotonic(), self.group.settings.timeout
        if self.untried:
            upstream = self.untried.pop()
            wait = (
                min(hedge_delay or upstream.hedge_delay(), timeout / (2 + len(self.untried)))
                if self.untried
                else timeout / 2
            )
            self.forwarder.wake(self, min(now + wait, self.deadline))
            _Attempt(self, upstream).send()
        elif not self.attempts:
            self.forwarder.finish(self, None)

    def on_timer(self) -> None:
        """Give up if the deadline has passed. Otherwise ask the next upstream, or repeat the open UDP queries."""
        if monotonic() >= self.deadline:
            self.forwarder.finish(self, None)
        elif self.untried:
            self.ask_next()
        else:  # a datagram may simply have been lost
            self.forwarder.wake(self, self.deadline)
            for attempt in [each for each in self.attempts if each.by_datagram][:2]:
                if self.wake_at:
                    _Attempt(self, attempt.upstream, attempt.edns).send()

    def abandon_all(self) -> None:
        """End all open attempts, and count a failure for each upstream that was silent.

        An upstream was silent if the attempt is older than SHORTEST_WAIT and it has sent no reply to any query since.
        One that is slow for only this name has not failed.
        """
        now = monotonic()
        while self.attempts:
            attempt = self.attempts.pop(0)
            attempt.abandon()
            upstream = attempt.upstream
            if upstream.replied_at < attempt.sent < now - SHORTEST_WAIT and upstream not in self.silent:
                upstream.note_failure(f"no answer in {now - attempt.sent:.1f} s")
                self.silent.append(upstream)


class _Attempt:
    """One query to one upstream. It implements the Attempt protocol."""

    __slots__ = ("abandon", "by_datagram", "edns", "fetch", "id", "sent", "upstream")

    def __init__(self, fetch: Fetch, upstream: Upstream, edns: bool = True, by_stream: bool = False) -> None:
        self.fetch, self.upstream, self.edns = fetch, upstream, edns
        self.by_datagram = upstream.entry.transport == "udp" and not by_stream
        self.id, self.sent = next(_ids), monotonic()
        self.abandon: Callable[[], object] = _nothing

    def send(self) -> None:
        self.fetch.attempts.append(self)
        self.upstream.note_query(self.sent)
        if self.by_datagram:
            self.fetch.forwarder.datagrams.ask(self.upstream.address, self)
        else:
            self.fetch.forwarder.connection_to(self.upstream, self.fetch.group.settings).ask(self)

    def query(self) -> bytes:
        return make_query(self.fetch.miss, self.id, self.edns)

    def handle_reply(self, reply: bytes) -> None:
        fetch, settings = self.fetch, self.fetch.group.settings
        outcome = read_reply(fetch.miss, self.id, reply, settings.min_ttl, settings.max_ttl, settings.stale)
        if outcome is Fault.UNRELATED:
            return
        if outcome is Fault.MALFORMED:
            self.fail("its reply is malformed")
            return
        self._end()
        self.upstream.note_reply(self.sent, monotonic(), isinstance(outcome, bytes))
        if isinstance(outcome, bytes):
            fetch.forwarder.finish(fetch, outcome)
        elif outcome is Fault.TRUNCATED and self.by_datagram:
            _Attempt(fetch, self.upstream, self.edns, by_stream=True).send()
        elif outcome is Fault.NO_EDNS and self.edns:
            _Attempt(fetch, self.upstream, False, not self.by_datagram).send()
        else:
            self.upstream.note_refusal()
            fetch.ask_next()

    def fail(self, cause: str) -> None:
        if self in self.fetch.attempts:
            self._end()
            self.upstream.note_failure(cause)
            self.fetch.ask_next()

    def _end(self) -> None:
        self.abandon()
        self.fetch.attempts.remove(self)
