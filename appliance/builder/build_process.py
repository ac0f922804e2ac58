"""A build process: reads one job from standard input, runs it, and writes the result to standard output.

It runs the code that is on disk. Between an installation and `shardns upgrade`, that is newer than the builder's.
"""

import os
import sys
import time
from typing import Any

import msgspec

from appliance.builder.compile.job import Job, Progress
from appliance.builder.compile.outcome import PROGRESS_MARK, Failure, attempt
from appliance.builder.kinds.table import FORMATS_STAMP
from appliance.system.child_setup import become_child

_NICENESS = 10  # about a tenth of a busy worker's share of a core: workers come first, and the build still ends
_PROGRESS_SECONDS = 0.5

# The builder of release ee08b6d does not name its formats, and has one job for all three kinds of local names.
_FIRST_FORMATS = (
    "block-index/2 entries/1 manifest/2 name-table/3 pops/1 route-rules/1 route-trie/1 serials/1 zone-digests/1"
)
_PARSE_NAMES = {"hosts": "ParseHosts", "zone": "ParseZone", "reverse": "ParseReverseZones"}


def main() -> None:
    """The arguments are the builder's pid, and the segment formats that it reads."""
    become_child(int(sys.argv[1]), "shardns-build")
    os.nice(_NICENESS)
    # A builder that knows fewer formats is served too: a job writes a newer one only if a newer field asks for it.
    if set((sys.argv[2] if sys.argv[2:] else _FIRST_FORMATS).split()) <= set(FORMATS_STAMP.split()):
        outcome = attempt(_read_job(), _progress_reporter())
    else:  # the running workers could not map what this code writes
        outcome = Failure("the installed version has other formats than the running one; run `shardns upgrade`")
    sys.stdout.buffer.write(msgspec.msgpack.encode(outcome))
    sys.stdout.buffer.flush()
    os._exit(0)  # freeing every object first would take a tenth of a small build's time


def _read_job() -> Job:
    fields: dict[str, Any] = msgspec.msgpack.decode(sys.stdin.buffer.read())
    if fields["type"] == "ParseNames":
        fields["type"] = _PARSE_NAMES[fields["kind"]]
    return msgspec.convert(fields, {job.__name__: job for job in _subclasses(Job)}[fields["type"]])


def _subclasses(job: type[Job]) -> list[type[Job]]:
    """Importing the table of kinds has defined them all."""
    return [each for subclass in job.__subclasses__() for each in (subclass, *_subclasses(subclass))]


def _progress_reporter() -> Progress:
    due = time.monotonic() + _PROGRESS_SECONDS

    def report(text: str) -> None:
        nonlocal due
        if (now := time.monotonic()) > due:
            due = now + _PROGRESS_SECONDS
            os.write(2, PROGRESS_MARK + text.encode() + b"\n")

    return report
