"""Runs a worker's fetches. They use callbacks, as a trio task for each would cost more than all the rest of a miss."""

import hashlib
import heapq
import itertools
import math
from functools import partial
from time import monotonic

import msgspec
import trio

from shm.board.cache import Cache
from shm.manifest import Forwarding, Manifest, UpstreamEntry
from shm.primitives.wire_names import MAX_WIRE, ROOT
from workers.forwarding.answers import MISS_HEAD_BYTES, as_stale, failure, firewall_records, is_fresh, key_of, name_of
from workers.forwarding.datagrams import Datagrams
from workers.forwarding.fetch import Fetch, Waiter
from workers.forwarding.firewall_link import FirewallLink
from workers.forwarding.https import Https
from workers.forwarding.tcp_stream import Stream
from workers.forwarding.ranking import Group, Upstream

MAX_FETCHES = 4096
_MAX_FETCHES_OF_GROUP = MAX_FETCHES // 2  # so that one domain's dead upstream leaves room for the others
_MAX_WAITERS = 32768
_POLL_SECONDS = 0.002  # the shortest pause between looks in the cache for an answer that another worker is fetching
_PROBE_SECONDS = 60
_PROBE = b"\x1dshardns-loop-"  # the start of a loop probe's first label; 16 hex digits follow


class Forwarder:
    """Runs one fetch for each distinct miss, and delivers its answer to the cache and to the waiters."""

    def __init__(self, cache: Cache, by_label: memoryview, firewall: FirewallLink, nursery: trio.Nursery) -> None:
        self.datagrams = Datagrams()
        self.fetches: dict[bytes, Fetch] = {}
        self._cache, self._by_label, self._firewall, self._nursery = cache, by_label, firewall, nursery
        self._settings: Forwarding | None = None
        self._upstreams: dict[UpstreamEntry, Upstream] = {}
        self._connections: dict[Upstream, Stream | Https] = {}
        self._groups: dict[bytes, Group] = {}  # by suffix
        self._probes: dict[bytes, Upstream] = {}  # by their first label
        self._fills_sets = False
        self._waiters = 0
        self._timers: list[tuple[float, int, Fetch]] = []
        self._order = itertools.count()
        self._asleep = trio.CancelScope()
        self._asleep_until = math.inf

    def configure(self, manifest: Manifest) -> None:
        self._fills_sets = bool(manifest.sets)
        if manifest.forwarding == self._settings:
            return
        self._settings = settings = manifest.forwarding
        self._groups, self._connections = {}, {}
        if settings:
            upstreams = [self._upstreams.get(entry) or Upstream(entry, self._by_label) for entry in settings.upstreams]
            groups = [Group([upstreams[number] for number in numbers], settings) for numbers in settings.groups]
            domains = msgspec.msgpack.decode(settings.domains, type=dict[bytes, int])
            self._upstreams = {upstream.entry: upstream for upstream in upstreams}
            self._groups = {suffix: groups[number] for suffix, number in domains.items()}
            self._probes = {_probe_label(manifest, upstream): upstream for upstream in upstreams}

    def fetch(self, miss: bytes, waiter: Waiter | None = None) -> None:
        """Fetch the answer to a miss, or join the fetch that is running.

        Without a waiter, the answer is only cached.
        """
        fetch = self.fetches.get(miss)
        group = fetch.group if fetch else self._group_of(miss)
        if miss.startswith(_PROBE, MISS_HEAD_BYTES) and (looping := self._probes.get(name_of(miss)[: _PROBE[0] + 1])):
            looping.note_loop()
            group = None
        if not group:
            if waiter:
                waiter(failure(miss, has_upstream=False))
            return
        crowded = not fetch and (group.fetches >= _MAX_FETCHES_OF_GROUP or len(self.fetches) >= MAX_FETCHES)
        if crowded or self._waiters >= _MAX_WAITERS:
            if waiter:
                waiter(failure(miss))
            return
        new = not fetch
        if not fetch:
            fetch = self.fetches[miss] = Fetch(self, group, miss, key_of(miss))
            group.fetches += 1
        if waiter:
            fetch.waiters.append(waiter)
            self._waiters += 1
        if new:
            self._claim(fetch)

    def wake(self, fetch: Fetch, when: float) -> None:
        """Set the fetch's timer to the monotonic time `when`, in place of any earlier timer."""
        fetch.wake_at = when
        heapq.heappush(self._timers, (when, next(self._order), fetch))
        if when < self._asleep_until:
            self._asleep_until, self._asleep.relative_deadline = when, max(when - monotonic(), 0)

    def finish(self, fetch: Fetch, answer: bytes | None) -> None:
        """End a fetch and deliver its answer, after telling the firewall if it has sets to fill.

        `answer` is None if no upstream gave one. The waiters then get a cached answer, even a stale one, or a failure.
        """
        fetch.wake_at = 0
        if fetch.attempts:
            fetch.abandon_all()
        if answer is None:
            self._look_for_loops(fetch)
            old = self._cache.get(fetch.key)
            if not (old and is_fresh(old)):  # after a failed refresh, the cached answer may still be fresh
                answer = (old and as_stale(old)) or failure(fetch.miss)
        if answer and self._fills_sets and firewall_records(answer):
            self._firewall.report(answer, partial(self._deliver, fetch, answer))
        else:
            self._deliver(fetch, answer)

    def connection_to(self, upstream: Upstream, settings: Forwarding) -> Stream | Https:
        if upstream not in self._connections:
            kind = Https if upstream.entry.transport == "https" else Stream
            self._connections[upstream] = kind(upstream.entry, settings.ca, settings.timeout, self._nursery)
        return self._connections[upstream]

    async def run(self) -> None:
        """Fire the fetches' timers and receive their UDP replies, until cancelled."""
        timers = self._timers
        while True:
            now = monotonic()
            while timers and (timers[0][0] <= now or timers[0][0] != timers[0][2].wake_at):
                when, _, fetch = heapq.heappop(timers)
                if when == fetch.wake_at:
                    self._poll_cache(fetch) if fetch.untried is None else fetch.on_timer()
            self._asleep_until = timers[0][0] if timers else math.inf
            with trio.move_on_after(max(self._asleep_until - now, 0)) as self._asleep:
                await trio.lowlevel.wait_readable(self.datagrams.poller)
            self._asleep_until = 0
            self.datagrams.receive()

    def _group_of(self, miss: bytes) -> Group | None:
        """Return the group of upstreams for the longest suffix of the miss's name that has one."""
        groups, start = self._groups, MISS_HEAD_BYTES
        while len(groups) > (ROOT in groups) and miss[start]:
            if group := groups.get(miss[start:-4]):
                return group
            start += miss[start] + 1
        return groups.get(ROOT)

    def _claim(self, fetch: Fetch) -> None:
        """Start the fetch, unless another worker has claimed its key.

        In that case, wait for the answer in the cache.
        """
        if self._cache.claim(fetch.key, fetch.group.claim_milliseconds):
            fetch.begin()
        else:
            waited = monotonic() - fetch.deadline + fetch.group.settings.timeout
            self.wake(fetch, monotonic() + max(_POLL_SECONDS, waited / 8))

    def _poll_cache(self, fetch: Fetch) -> None:
        if (answer := self._cache.get(fetch.key)) and is_fresh(answer):
            self._deliver(fetch, None)
        elif monotonic() >= fetch.deadline:
            self.finish(fetch, None)
        else:
            self._claim(fetch)

    def _deliver(self, fetch: Fetch, answer: bytes | None) -> None:
        if answer:
            self._cache.put(answer)
        if fetch.untried is not None:
            self._cache.release(fetch.key)
        self.fetches.pop(fetch.miss, None)
        fetch.group.fetches -= 1
        self._waiters -= len(fetch.waiters)
        for waiter in fetch.waiters:
            waiter(answer)

    def _look_for_loops(self, fetch: Fetch) -> None:
        """Send a probe to each upstream that was silent, to find out whether it forwards our queries back to us.

        A query that comes back joins its own fetch, so a loop looks like silence. A probe's name has a special first
        label, which the `fetch` method recognises if it comes back.
        """
        for label, upstream in self._probes.items():
            due = upstream in fetch.silent and (
                not upstream.probed_at or monotonic() - upstream.probed_at > _PROBE_SECONDS
            )
            if due and len(label + name_of(fetch.miss)) <= MAX_WIRE:
                miss = bytes(MISS_HEAD_BYTES) + label + fetch.miss[MISS_HEAD_BYTES:]
                upstream.probed_at = monotonic()
                group = Group([upstream], fetch.group.settings)
                Fetch(self, group, miss, 0).begin()


def _probe_label(manifest: Manifest, upstream: Upstream) -> bytes:
    digest = hashlib.blake2s(upstream.entry.label.encode(), key=manifest.hash_key, digest_size=8)
    return _PROBE + digest.hexdigest().encode()
