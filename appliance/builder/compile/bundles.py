"""Parsing many small sources at once, into one segment. A thread and a file for each cost more than the parsing."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from appliance.builder.compile.build_record import Built
from appliance.builder.compile.entries import ParseEntries
from appliance.builder.compile.entries_files import BUNDLE_FORMAT
from appliance.builder.compile.outcome import Failure, outcome_of
from shm.segment import Bytes, stream_segment

MAX_PART_WEIGHT = 64 * 1024
_MAX_WEIGHT = 256 * 1024  # of a bundle, so that a source that outlives the others keeps little of them on disk


class _Waiting(NamedTuple):
    job: ParseEntries
    weight: int
    outcome: asyncio.Future[Built | Failure]


class Bundler:
    """Runs the jobs that are waiting together, on a thread, one bundle after another."""

    def __init__(self, new_path: Callable[[], Path]) -> None:
        self.files: set[str] = set()  # the bundles that may not have reached their feeds yet
        self._new_path = new_path
        self._queue: deque[_Waiting] = deque()
        self._task: asyncio.Task[None] | None = None

    async def run(self, job: ParseEntries, weight: int) -> Built:
        """The job must have no previous version, and its own path is not used. Raises OperatorError if it fails."""
        waiting = _Waiting(job, weight, asyncio.get_running_loop().create_future())
        self._queue.append(waiting)
        if not self._task or self._task.done():
            self._task = asyncio.create_task(self._empty_queue())
        outcome = await waiting.outcome
        if isinstance(outcome, Failure):
            raise outcome.error()
        return outcome

    async def _empty_queue(self) -> None:
        while self._queue:
            members, weight, path = list[_Waiting](), 0, self._new_path()
            while self._queue and weight < _MAX_WEIGHT:
                members.append(self._queue.popleft())
                weight += members[-1].weight
            self.files.add(path.name)
            outcomes = await asyncio.to_thread(_write, path, [member.job for member in members])
            for member, outcome in zip(members, outcomes, strict=True):
                if not member.outcome.done():
                    member.outcome.set_result(outcome)
            await asyncio.sleep(0)  # the feeds take their results
            self.files.remove(path.name)


def _write(path: Path, jobs: list[ParseEntries]) -> list[Built | Failure]:
    parts: list[Bytes] = []
    end = 0

    def add(job: ParseEntries) -> Built:
        nonlocal end
        entries, built = job.parse_as_part(path.name, end)
        parts.append(entries)
        end += len(entries)
        return built

    outcomes = [outcome_of(partial(add, job), path) for job in jobs]
    failure = outcome_of(partial(stream_segment, path, BUNDLE_FORMAT, None, [parts]), path) if parts else None
    return [failure if failure and isinstance(each, Built) else each for each in outcomes]
