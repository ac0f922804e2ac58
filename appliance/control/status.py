"""The state of a running appliance, as a report."""

import os
from collections import Counter

from appliance.builder.builder import Builder
from appliance.builder.feeds import Feed
from appliance.control.messages import EtcdReport, SourceReport, StatusReport, WorkerReport
from shm.board import Board, Seat

_ERRORS_SHOWN = 5


def join_errors(errors: list[str]) -> str | None:
    return "; ".join(errors[:_ERRORS_SHOWN]) + ("; and more" if len(errors) > _ERRORS_SHOWN else "") or None


def source_report(feed: Feed) -> SourceReport:
    built = feed.committed or feed.latest
    rules, skipped, samples = (built.rules, built.skipped, built.samples) if built else (0, 0, [])
    return SourceReport(feed.label, feed.key.kind, rules, skipped, join_errors(feed.errors), samples)


def status_report(builder: Builder, board: Board, reload_failure: str | None) -> StatusReport:
    lanes = [lane for seat in board.seats for lane in (seat.udp, seat.tcp)]
    results: Counter[str] = Counter()
    for lane in lanes:
        results.update(lane.results())
    store = builder.store
    return StatusReport(
        ready=all(seat.generation.value for seat in board.seats),
        generation=board.generation.value,
        pid=os.getppid(),
        listen=[str(address) for address in builder.config.server.listen],
        error=join_errors([*builder.errors, *filter(None, [reload_failure])]),
        workers=[_worker_report(seat) for seat in board.seats],
        results=dict(results),
        truncated=sum(lane.truncated for lane in lanes),
        unsent=sum(lane.unsent for lane in lanes),
        sources=[source_report(feed) for feed in builder.feeds.values()],
        etcd=EtcdReport(str(store.endpoint), store.revision, store.error) if store else None,
    )


def _worker_report(seat: Seat) -> WorkerReport:
    queries = sum(seat.udp.results().values()) + sum(seat.tcp.results().values())
    return WorkerReport(seat.pid.value or None, queries, seat.generation.value, max(seat.starts.value - 1, 0))
