"""One upstream, and what this worker has seen of it."""

import logging

from shm.manifest import Forwarding, UpstreamEntry

log = logging.getLogger(__name__)

SHORTEST_WAIT = 0.1  # the shortest hedge delay; a name missing from an upstream's cache takes longer than most
_FIRST_WAIT = 0.3  # the hedge delay while an upstream's latency is unknown


class Upstream:
    def __init__(self, entry: UpstreamEntry, by_label: memoryview) -> None:
        self.entry = entry
        self.address = entry.host, entry.port
        self.latency = 0.0  # smoothed, in seconds; 0 until it has answered, so that every upstream gets tried
        self.failures = 0  # in a row
        self.asked_at = self.replied_at = self.probed_at = 0.0  # monotonic times of the latest of each
        self._by_label = by_label
        self._queries, self._failures, self._latency, self._streak, self._loops = entry.label_slots
        by_label[self._streak] = by_label[self._loops] = 0

    def rank(self) -> tuple[bool, float]:
        """Return the sort key that puts the best upstream first: working before failing, and then by latency."""
        return self.failures > 0, self.latency

    def hedge_delay(self) -> float:
        """Return how many seconds to wait for this upstream before the next one is asked too."""
        return max(3 * self.latency, SHORTEST_WAIT) if self.latency else _FIRST_WAIT

    def note_query(self, now: float) -> None:
        self.asked_at = now
        self._by_label[self._queries] += 1

    def note_reply(self, sent: float, now: float, is_answer: bool) -> None:
        if is_answer:  # only a real answer rules out a loop, which gives error replies
            self._by_label[self._loops] = 0
        if self.failures:
            log.info("upstream %s answers again", self.entry.label)
            self.failures = self._by_label[self._streak] = 0
            self.latency = 0
        self.latency += (now - sent - self.latency) * (0.125 if self.latency else 1)
        self.replied_at = now
        self._by_label[self._latency] = int(self.latency * 1e6)

    def note_refusal(self) -> None:
        """Count a refusal as added latency. Otherwise an upstream that quickly refuses everything would rank best."""
        self.latency = min(2 * self.latency + 0.001, 1)

    def note_failure(self, cause: str) -> None:
        if not self.failures:
            log.warning("upstream %s: %s", self.entry.label, cause)
        self.failures += 1
        self._by_label[self._failures] += 1
        self._by_label[self._streak] = self.failures

    def note_loop(self) -> None:
        log.error("upstream %s forwards our queries back to us", self.entry.label)
        self._by_label[self._loops] = 1


class Group:
    """The upstreams of one forwarding rule, or the default upstreams."""

    def __init__(self, upstreams: list[Upstream], settings: Forwarding) -> None:
        self.upstreams, self.settings = upstreams, settings
        self.claim_milliseconds = int(settings.timeout * 500)
        self.fetches = 0
