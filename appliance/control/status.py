"""The state of a running appliance, as a report."""

import os
import time
from collections import Counter
from collections.abc import Iterable

from appliance.builder.builder import Builder
from appliance.builder.feeds import Feed
from appliance.builder.ledger import Built
from appliance.control.messages import EtcdReport, HealthReport, SourceReport, StatusReport, WorkerReport
from appliance.domain_names import address_text, name_text
from appliance.health.monitor import Monitor
from shm.board import Board, Seat

_ERRORS_SHOWN = 5


def join_errors(errors: list[str]) -> str | None:
    return "; ".join(errors[:_ERRORS_SHOWN]) + ("; and more" if len(errors) > _ERRORS_SHOWN else "") or None


def source_reports(feeds: Iterable[Feed]) -> list[SourceReport]:
    """The commands' own sources are left out while there is nothing to say of them."""
    reports = []
    for feed in feeds:
        built = feed.committed or feed.latest or Built("", "")
        if built.segment or feed.errors or not feed.source.implicit:
            reports.append(
                SourceReport(
                    source=feed.source.label,
                    kind=feed.key.kind,
                    rules=built.rules,
                    skipped=built.skipped,
                    error=join_errors(feed.errors),
                    skipped_lines=built.samples,
                    notes=built.notes,
                    progress=feed.progress,
                    age=feed.checked and round(time.time() - feed.checked, 1),
                )
            )
    return reports


def health_reports(monitor: Monitor) -> list[HealthReport]:
    return [
        HealthReport(
            name=name_text(check.owner),
            address=address_text(check.address),
            check=str(check.probe),
            healthy=target.healthy,
            age=round(time.monotonic() - target.probed, 1) if target.checked else None,
            stale=monitor.is_stale(target),
            error=target.cause,
        )
        for target in monitor.targets.values()
        for check in target.checks
    ]


def status_report(builder: Builder, board: Board, monitor: Monitor, reload_failure: str | None) -> StatusReport:
    lanes = [lane for seat in board.seats for lane in (seat.fast, seat.slow)]
    results: Counter[str] = Counter()
    for lane in lanes:
        results.update(lane.results())
    store = builder.store
    return StatusReport(
        ready=all(seat.generation.value for seat in board.seats),
        generation=board.generation.value,
        pid=os.getppid(),
        listen=[str(address) for address in builder.config.server.listen],
        error=join_errors([*builder.errors, *filter(None, [reload_failure, monitor.error])]),
        workers=[_worker_report(seat) for seat in board.seats],
        results=dict(results),
        truncated=sum(lane.truncated for lane in lanes),
        unsent=sum(lane.unsent for lane in lanes),
        sources=source_reports(builder.feeds.values()),
        etcd=EtcdReport(store.place, store.revision, store.error) if builder.config.etcd else None,
        health=health_reports(monitor),
    )


def _worker_report(seat: Seat) -> WorkerReport:
    queries = sum(seat.fast.results().values()) + sum(seat.slow.results().values())
    return WorkerReport(seat.pid.value or None, queries, seat.generation.value, max(seat.starts.value - 1, 0))
