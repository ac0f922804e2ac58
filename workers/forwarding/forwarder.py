"""The forwarder as trio's thread sees it: it runs the compiled loop on a thread, and does for it what needs Python."""

import contextlib
import itertools
import os
import threading
from collections.abc import Callable
from functools import partial

import msgspec
import trio

from shm.board.board import WorkerState
from shm.manifest import Forwarding, Manifest, UpstreamEntry
from workers.answering.engine import Engine
from workers.forwarding.bootstrap import Bootstrap
from workers.forwarding.causes import Causes
from workers.forwarding.firewall_link import FirewallLink
from workers.forwarding.loop import ForwarderLoop, Requests
from workers.forwarding.rules import Rules
from workers.forwarding.streams.opener import StreamSettings
from workers.forwarding.streams.pool import Pool
from workers.forwarding.streams.trust import Trust
from workers.forwarding.upstream import Upstream
from workers.polling import is_readable

Waiter = Callable[[bytes | None], None]  # called with the answer, or with None if it should look in the cache

_RETIRING_SECONDS = 0.5  # the pause between looks at whether replaced rules are still in use


class Forwarder:
    def __init__(self, engine: Engine, state: WorkerState, firewall: FirewallLink, nursery: trio.Nursery) -> None:
        """`engine` is the one that never waits."""
        self.loop = ForwarderLoop(engine)
        self._by_label, self._firewall, self._nursery = state.slow.by_label, firewall, nursery
        self._causes = Causes(state.upstream_causes)
        self._configured: tuple[Forwarding | None, bool] | None = None
        self._rules: list[Rules] = []  # the current ones are last; fetches may still use the others
        self._upstreams: dict[int, Upstream] = {}  # those of all these rules, by number
        self._pools: dict[int, Pool] = {}  # by the upstream's number
        self._stream_settings = StreamSettings(0, Trust(None), None)
        self._waiters: dict[int, Waiter] = {}  # by ticket
        self._numbers = itertools.count(1)  # for upstreams and tickets
        self._seen_news = self._seen_turns = 0

    def configure(self, manifest: Manifest) -> None:
        settings = manifest.forwarding
        if self._configured == (configured := (settings, bool(manifest.sets))):
            return
        self._configured = configured
        known = {each.entry: each for rules in self._rules[-1:] for each in rules.upstreams}
        entries = settings.upstreams if settings else []
        upstreams = [known.get(entry) or self._new_upstream(entry, manifest.hash_key) for entry in entries]
        self._rules.append(Rules(settings, upstreams))
        self._causes.keep_only(upstreams)
        if settings:
            self._configure_streams(settings, manifest.hash_key)
        self.loop.configure(self._rules[-1], bool(manifest.sets))
        if len(self._rules) > 1:
            self._nursery.start_soon(self._retire, self._rules[-2])

    def fetch(self, miss: bytes, waiter: Waiter | None = None, bootstrap: bool = False) -> None:
        """Fetch the answer to a miss, or join the fetch that is running. Without a waiter, it is only cached."""
        ticket = 0
        if waiter:
            self._waiters[ticket := next(self._numbers)] = waiter
        self.loop.fetch(miss, ticket, bootstrap)

    def is_stalled(self) -> bool:
        """Whether work is waiting although the loop has finished no turn since the last call."""
        before, self._seen_turns = self._seen_turns, self.loop.turns
        return before == self._seen_turns and is_readable(self.loop.poller)

    async def run(
        self, resume: Callable[[bytes, bytes], None], task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
    ) -> None:
        """Forward until cancelled. `resume` is given each of the requests' deferred queries.

        The thread starts even while there is nothing to forward, as one that started later would inherit the lowered
        priority of trio's thread.
        """
        thread = threading.Thread(target=self.loop.run, name="forwarder")
        thread.start()
        task_status.started()
        try:
            while True:
                await trio.lowlevel.wait_readable(self.loop.trio_bell)
                with contextlib.suppress(BlockingIOError):
                    os.eventfd_read(self.loop.trio_bell)
                self._serve(self.loop.take_requests(), resume)
        finally:
            self.loop.stop()
            thread.join()

    def _serve(self, requests: Requests, resume: Callable[[bytes, bytes], None]) -> None:
        if self._seen_news != (news := self.loop.news):
            self._seen_news = news
            self._causes.take_news()
        for number, queries in requests.queries.items():
            if number in self._upstreams:
                (self._pools.get(number) or self._new_pool(self._upstreams[number])).ask(queries)
        for number, ticket in requests.cancelled:
            if number in self._pools:
                self._pools[number].cancel(ticket)
        for ticket, answer in requests.for_firewall:
            self._firewall.report(answer, partial(self.loop.confirm, ticket, answer))
        for ticket, answer in requests.answers:
            self._waiters.pop(ticket)(answer or None)
        for query, answer in requests.deferred:
            resume(query, answer)

    def _new_upstream(self, entry: UpstreamEntry, hash_key: bytes) -> Upstream:
        upstream = Upstream(entry, next(self._numbers), self._by_label, hash_key)
        self._upstreams[upstream.number] = upstream
        return upstream

    def _new_pool(self, upstream: Upstream) -> Pool:
        note_trouble = partial(self._causes.note_trouble, upstream)
        pool = Pool(upstream.entry, self._stream_settings, self._nursery, self.loop.settle, note_trouble)
        return self._pools.setdefault(upstream.number, pool)

    def _configure_streams(self, settings: Forwarding, hash_key: bytes) -> None:
        trust, earlier = Trust(settings.ca, settings.ca_data, settings.system_ca_stamp), self._stream_settings.trust
        salt = hash_key + msgspec.msgpack.encode([settings.upstreams[number].label for number in settings.bootstrap])
        bootstrap = Bootstrap(partial(self.fetch, bootstrap=True), salt).lookups if settings.bootstrap else None
        self._stream_settings = StreamSettings(settings.timeout, earlier if trust == earlier else trust, bootstrap)
        for pool in self._pools.values():
            pool.configure(self._stream_settings)

    async def _retire(self, rules: Rules) -> None:
        await trio.sleep(_RETIRING_SECONDS)  # misses that name its server sets may still be on their way
        while not self.loop.retire(rules):  # noqa: ASYNC110
            await trio.sleep(_RETIRING_SECONDS)
        self._rules.remove(rules)
        self._upstreams = {each.number: each for kept in self._rules for each in kept.upstreams}
        for number in self._pools.keys() - self._upstreams.keys():
            self._pools.pop(number).close()
