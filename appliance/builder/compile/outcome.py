"""Running a job to its outcome, as both the builder and a build process do."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from appliance.builder.compile.build_record import Built
from appliance.builder.compile.job import Job, Progress
from appliance.errors import OperatorError
from appliance.sources.text import SourceError
from shm.segment import SegmentError

log = logging.getLogger(__name__)

PROGRESS_MARK = b"\x01"  # begins each line of progress on a build process's standard error

_Result = TypeVar("_Result")


class Failure(NamedTuple):
    cause: str
    of_source: bool = False  # the input is at fault, so trying it again would not help

    def error(self) -> OperatorError:
        return (SourceError if self.of_source else OperatorError)(self.cause)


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
