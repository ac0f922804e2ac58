"""Compares the start-up time and the memory of this shardns with those of another, such as an earlier release."""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

from perf.loads.questions import Question, check
from perf.rig import servers
from perf.rig.isolation import enter_private_network
from perf.rig.rounds import heading, in_turns, pinned, row, spread

_PORT = 5300
_WORKERS = 2
_LOCAL = Question("local.test", lambda: {"192.0.2.1"})
_CONFIG = f"""workers = {_WORKERS}
[hosts]
inline = "192.0.2.1 local.test"
[forward]
upstreams = ["127.0.0.1:5301"]
[[blocklist]]
source = "list"
"""
_TITLES = ("Until the first answer, ms", "CPU for the start, ms", "A worker's private memory, MB", "All memory, MB")


class Start(NamedTuple):
    ready: float
    cpu: float
    worker: float
    memory: float


def start(program: list[str]) -> Start:
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        (directory / "list").write_text("".join(f"ads{number}.example\n" for number in range(100)))
        with servers.running(servers.shardns(directory, _PORT, _CONFIG, program), directory, _PORT) as server:
            time.sleep(0.5)  # the other worker may still be starting
            cpu = server.cpu_with_children()
            check("shardns", _PORT, 20 * [_LOCAL])
            worker = server.private_memory("shardns-worker") / _WORKERS
            return Start(server.ready_seconds * 1e3, cpu * 1e3, worker / 1e6, server.memory() / 1e6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("baseline", help="the other's shardns command")
    parser.add_argument("--program", help="this one's shardns command, if it is not to be the checkout's")
    parser.add_argument("--one-core", action="store_true", help="run all of each one's processes on one core")
    parser.add_argument("--rounds", type=int, default=21)
    arguments = parser.parse_args()
    enter_private_network({})
    programs = {"this": [arguments.program] if arguments.program else servers.SHARDNS, "other": [arguments.baseline]}
    if arguments.one_core:
        programs = {name: pinned(program) for name, program in programs.items()}
    for program in programs.values():
        start(program)  # so that its files are cached
    results = in_turns(programs, arguments.rounds, lambda name: start(programs[name]))
    heading("", "This", "The other", "This to the other")
    columns = (zip(*results[name], strict=True) for name in programs)
    for title, ours, theirs in zip(_TITLES, *columns, strict=True):
        ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
        row(title, f"{median(ours):.1f}", f"{median(theirs):.1f}", spread(ratios))


if __name__ == "__main__":
    main()
