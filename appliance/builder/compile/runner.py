"""Running a job: a light one on a thread, a heavy one in a low-priority process that gives its memory back."""

import asyncio
import contextlib
import os
import sys
from pathlib import Path

import msgspec

from appliance.builder.compile.build_record import Built
from appliance.builder.compile.job import Job, Progress
from appliance.builder.compile.outcome import PROGRESS_MARK, Failure, attempt

# A job's weight is the number of bytes of text that would take as long to parse.
_HEAVY_BYTES = 256 * 1024  # below this weight, starting a process takes about as long as the job
_HUGE_BYTES = 64 * 2**20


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
