"""Running a job: a light one on a thread, a heavy one in a low-priority process that gives its memory back."""

import asyncio
import contextlib
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec

from appliance.builder.compile.build_record import Built
from appliance.builder.compile.job import Job, Progress
from appliance.errors import OperatorError
from appliance.sources.text import SourceError
from shm.segment import SegmentError

log = logging.getLogger(__name__)

# A job's weight is the number of bytes of text that would take as long to parse.
_HEAVY_BYTES = 256 * 1024  # below this weight, starting a process takes about as long as the job
_HUGE_BYTES = 64 * 2**20
PROGRESS_MARK = b"\x01"  # begins each line of progress on a build process's standard error

_Result = TypeVar("_Result")


class Failure(NamedTuple):
    cause: str
    of_source: bool = False  # the input is at fault, so trying it again would not help

    def error(self) -> OperatorError:
        return (SourceError if self.of_source else OperatorError)(self.cause)


class Runner:
    """Limits how many build processes run at once. A job waits only for others of its own class of weight."""

    def __init__(self, formats: str) -> None:
        """`formats` names the segment formats that this code reads. A build process must write the same ones."""
        self._formats = formats
        self._heavy = asyncio.Semaphore(4)
        self._huge = asyncio.Semaphore(2)

    async def run(
        self, job: Job, weight: int, progress: Progress = lambda _: None, replaces_served: bool = False
    ) -> Built:
        """Runs a job. If it fails, this deletes its files and raises OperatorError.

        A huge job that replaces something already served gets only the CPU time that nothing else wants. A high nice
        value is not enough: the kernel then sometimes leaves a worker waiting behind the job until the next tick.
        """
        if weight <= _HEAVY_BYTES:
            outcome = await asyncio.to_thread(attempt, job, lambda _: None)
        else:
            async with self._huge if weight > _HUGE_BYTES else self._heavy:
                outcome = await _run_in_child(
                    job, self._formats, progress, when_idle=replaces_served and weight > _HUGE_BYTES
                )
        if isinstance(outcome, Failure):
            path = Path(job.path)
            for file in Built(path.name, "", has_annex=True).files:
                with contextlib.suppress(OSError):
                    path.with_name(file).unlink()
            raise outcome.error()
        return outcome


def attempt(job: Job, progress: Progress) -> Built | Failure:
    return outcome_of(lambda: job.run(progress), Path(job.path))


def outcome_of(work: Callable[[], _Result], path: Path) -> _Result | Failure:
    """`path` is that of the segment that the work is for."""
    try:
        return work()
    except (OperatorError, SegmentError, OverflowError) as error:
        return Failure(str(error), isinstance(error, SourceError))
    except MemoryError:
        return Failure("the build ran out of memory")
    except OSError as error:
        return Failure(f"cannot write in {path.parent}: {error.strerror}")
    except Exception as error:  # a bug in one parser must not stop the builder from serving the other sources
        log.exception("a build crashed")
        return Failure(f"the build crashed: {error!r}")


async def _run_in_child(job: Job, formats: str, progress: Progress, when_idle: bool) -> Built | Failure:
    pipe = asyncio.subprocess.PIPE
    command = [sys.executable, "-P", "-m", "appliance.builder.running", str(os.getpid()), formats]
    try:
        child = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, stderr=pipe)
    except OSError as error:
        return Failure(f"cannot start a build process: {error.strerror}")
    assert child.stdin
    assert child.stdout
    assert child.stderr
    if when_idle:
        with contextlib.suppress(OSError):
            os.sched_setscheduler(child.pid, os.SCHED_IDLE, os.sched_param(0))
    try:
        with contextlib.suppress(ConnectionError, RuntimeError):  # the child died at once; its exit status says why
            child.stdin.write(msgspec.msgpack.encode(job))
            child.stdin.close()
        output, complaint = await asyncio.gather(child.stdout.read(), _relay(child.stderr, progress))
        await child.wait()
    finally:
        if child.returncode is None:
            child.kill()
    if child.returncode:
        return Failure(f"the build process failed: {complaint or f'exit status {child.returncode}'}")
    outcome: Built | Failure = msgspec.msgpack.decode(output, type=Built | Failure)
    return outcome


async def _relay(lines: asyncio.StreamReader, progress: Progress) -> str:
    """Passes the child's progress on, and returns the last line of its standard error that was not progress."""
    complaint = ""
    async for line in lines:
        text = line.removeprefix(PROGRESS_MARK).decode(errors="replace").strip()
        if line.startswith(PROGRESS_MARK):
            progress(text)
        else:
            complaint = text
    return complaint
