"""Running a job: a light one on a thread, a heavy one in a low-priority process that gives its memory back."""

import asyncio
import contextlib
import gc
import os
import sys
from pathlib import Path

import msgspec

from appliance.builder.jobs import Job
from appliance.builder.ledger import Built
from appliance.errors import OperatorError
from appliance.lineage import become_child
from shm.segment import SegmentError

_HEAVY_BYTES = 256 * 1024  # of input; below this, starting a process takes about as long as the job
_NICENESS = 10  # a tenth of a busy worker's share of its core: workers come first, and the build still ends


async def run_job(job: Job, input_bytes: int) -> Built:
    """Raises OperatorError, leaving no file behind."""
    outcome = await (_run_in_child(job) if input_bytes > _HEAVY_BYTES else asyncio.to_thread(_attempt, job))
    if isinstance(outcome, str):
        with contextlib.suppress(OSError):
            Path(job.path).unlink()  # noqa: ASYNC240
        raise OperatorError(outcome)
    return outcome


def _attempt(job: Job) -> Built | str:
    try:
        return job.run()
    except (OperatorError, SegmentError, OverflowError) as error:
        return str(error)
    except OSError as error:
        return f"cannot write {job.path}: {error.strerror}"


async def _run_in_child(job: Job) -> Built | str:
    pipe = asyncio.subprocess.PIPE
    try:
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, str(os.getpid()), stdin=pipe, stdout=pipe, stderr=pipe
        )
    except OSError as error:
        return f"cannot start a build process: {error.strerror}"
    try:
        output, complaints = await child.communicate(msgspec.msgpack.encode(job))
    finally:
        if child.returncode is None:
            child.kill()
    if child.returncode:
        cause = complaints.decode(errors="replace").strip().rpartition("\n")[2] or f"exit status {child.returncode}"
        return f"the build process failed: {cause}"
    outcome: Built | str = msgspec.msgpack.decode(output, type=Built | str)
    return outcome


if __name__ == "__main__":
    become_child(int(sys.argv[1]), "shardns-build")
    os.nice(_NICENESS)
    gc.disable()  # a job makes millions of objects and no cycles
    sys.stdout.buffer.write(msgspec.msgpack.encode(_attempt(msgspec.msgpack.decode(sys.stdin.buffer.read(), type=Job))))
