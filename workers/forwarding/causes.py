"""Puts into words why upstreams are failing, for the log and for `status`.

Each worker posts a report on the board. It is MessagePack: a map from each cause to the upstreams that fail by it,
which are known by the first of their label slots.
"""

import logging
import os
from collections.abc import Iterable

import msgspec

from shm.board.board import Report
from shm.manifest import UpstreamEntry
from workers.forwarding.upstream import Cause, Upstream

log = logging.getLogger(__name__)

LOOP = "it forwards our queries back to us"
_RCODES = {1: "FORMERR", 2: "SERVFAIL", 4: "NOTIMP", 5: "REFUSED"}
_LONGEST = 300
_MOST_LOGGED = 4  # different causes while one upstream is failing


def cause_of(entry: UpstreamEntry, report: Report) -> str | None:
    """Return why one worker finds that this upstream is failing, if it has said so."""
    causes = msgspec.msgpack.decode(report.read() or b"\x80", type=dict[str, list[int]])
    return next((cause for cause, slots in causes.items() if entry.label_slots[0] in slots), None)


class Causes:
    def __init__(self, report: Report) -> None:
        self._report = report
        self._causes: dict[Upstream, str] = {}  # of those that are failing
        self._logged: dict[Upstream, set[str]] = {}  # the causes that each of those has had
        self._troubles: dict[Upstream, str | None] = {}  # what their connections last suffered
        self._verdicts: dict[Upstream, tuple[Cause, int, bool]] = {}  # as last seen

    def keep_only(self, upstreams: list[Upstream]) -> None:
        self._verdicts = {each: self._verdicts.get(each, (Cause.WORKING, 0, False)) for each in upstreams}
        self._causes = {each: cause for each, cause in self._causes.items() if each in self._verdicts}
        self._logged = {each: causes for each, causes in self._logged.items() if each in self._verdicts}
        self._troubles = {each: cause for each, cause in self._troubles.items() if each in self._verdicts}
        self._post()

    def take_news(self) -> None:
        """Catch up with the verdicts of the forwarder's loop."""
        for upstream, (*before, looped) in list(self._verdicts.items()):
            cause, detail, loops = self._verdicts[upstream] = (*upstream.verdict, upstream.loops)
            if loops and not looped:
                log.error("upstream %s forwards our queries back to us", upstream.entry.label)
            if [cause, detail] != before:
                self._set(upstream, _words(upstream.entry, cause, detail, self._troubles.get(upstream)))

    def note_trouble(self, upstream: Upstream, trouble: str | None, fails_queries: bool) -> None:
        """Note why an upstream's connections fail. That explains its failure better than the loop can."""
        if upstream not in self._verdicts:
            return
        self._troubles[upstream], verdict = trouble, self._verdicts[upstream][0]
        if trouble and (fails_queries or verdict in (Cause.SILENCE, Cause.STREAM_ERROR)):
            self._set(upstream, trouble)
        elif not trouble and verdict is Cause.WORKING:  # the loop had already given up the queries that failed
            self._set(upstream, None)

    def _set(self, upstream: Upstream, cause: str | None) -> None:
        before = self._causes.pop(upstream, None)
        if cause:
            self._causes[upstream], logged = cause, self._logged.setdefault(upstream, set())
            if cause not in logged and len(logged) < _MOST_LOGGED:
                logged.add(cause)
                log.warning("upstream %s: %s", upstream.entry.label, cause)
        elif self._logged.pop(upstream, None):
            log.info("upstream %s answers again", upstream.entry.label)
        if cause != before:
            self._post()

    def _post(self) -> None:
        """Post the causes, each cut shorter until all fit."""
        longest = _LONGEST
        while len(report := _encode(self._causes.items(), longest)) > self._report.room:
            longest //= 2
        self._report.post(report)


def _encode(causes: Iterable[tuple[Upstream, str]], longest: int) -> bytes:
    slots: dict[str, list[int]] = {}
    for upstream, cause in causes:
        slots.setdefault(cause[:longest], []).append(upstream.entry.label_slots[0])
    return msgspec.msgpack.encode(slots)


def _words(entry: UpstreamEntry, cause: Cause, detail: int, trouble: str | None) -> str | None:
    match cause:
        case Cause.SYSTEM_ERROR:
            return os.strerror(detail)
        case Cause.SILENCE:
            return trouble or f"no answer in {detail / 1000:.1f} s"
        case Cause.MALFORMED_REPLY:
            return "its reply is malformed"
        case Cause.UNRELATED_REPLY if entry.transport == "https":
            return "its response is no DNS answer to our query; check the URL's path"
        case Cause.UNRELATED_REPLY:
            return "its reply is not to our query"
        case Cause.ERROR_REPLY if not detail:
            return "it refers us to other servers, and does not resolve"
        case Cause.ERROR_REPLY:
            return f"it answers {_RCODES.get(detail, f'with rcode {detail}')}"
        case Cause.HTTP_ERROR:
            return f"HTTP status {detail}"
        case Cause.STREAM_ERROR:
            return trouble or "its connection failed"
    return None
