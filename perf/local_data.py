"""Measures the CPU time and memory that it takes to start with large local data, beside the fastest peer."""

import argparse
import contextlib
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import dns.exception

from perf.loads.zones import LAST, hosts_lines, mixed_records
from perf.rig import servers
from perf.rig.isolation import enter_private_network
from perf.rig.memory import peak_memory
from perf.rig.rounds import heading, pinned, row, spread

Command = Callable[[Path, int], list[str]]

_PORT = 5300
_LOAD_SECONDS = 600


class Case(NamedTuple):
    title: str
    sections: str  # of shardns's configuration
    peers: dict[str, Command]
    last: list[str]  # names that have the address LAST once all is loaded


def zone(scratch: Path, records: int, is_signed: bool = False) -> Case:
    text = mixed_records(records, is_signed)
    (scratch / "zone").write_text(servers.ZONE_HEAD + text)
    return Case(
        f"A {'signed ' * is_signed}zone of {records:,} records",
        f'[[zone]]\nname = "test"\nfile = "{scratch}/zone"',
        {"Knot": partial(servers.knot, records=text), "NSD": partial(servers.nsd, records=text)},
        ["last.test"],
    )


def small_zones(scratch: Path, count: int) -> Case:
    text = servers.ZONE_HEAD + mixed_records(10)
    for number in range(count):
        (scratch / f"z{number}").write_text(text)
    ours = "".join(f'[[zone]]\nname = "z{n}.test"\nfile = "{scratch}/z{n}"\n' for n in range(count))
    knots = "zone:\n" + "".join(f"  - domain: z{n}.test\n    file: {scratch}/z{n}\n" for n in range(count))
    peers: dict[str, Command] = {"Knot": partial(servers.knot, records="", sections=knots)}
    return Case(f"{count:,} small zones", ours, peers, [f"last.z{n}.test" for n in range(0, count, count // 20)])


def hosts(scratch: Path, lines: int) -> Case:
    (scratch / "hosts").write_text(hosts_lines(lines))
    peers: dict[str, Command] = {"dnsmasq": partial(servers.dnsmasq, directives=f"addn-hosts={scratch}/hosts")}
    return Case(f"{lines:,} hosts lines", f'[hosts]\nsources = ["{scratch}/hosts"]', peers, ["last.test"])


CASES: dict[str, Callable[[Path], Case]] = {
    "tiny": partial(zone, records=10),
    "zone": partial(zone, records=100_000),
    "signed": partial(zone, records=100_000, is_signed=True),
    "large": partial(zone, records=1_000_000),
    "large-signed": partial(zone, records=1_000_000, is_signed=True),
    "huge": partial(zone, records=10_000_000),
    "zones": partial(small_zones, count=10_000),
    "hosts": partial(hosts, lines=1_000_000),
}


def start(command: Command, directory: Path, last: list[str]) -> tuple[float, int, int]:
    """Return the CPU seconds until the data is served, the peak memory, and the memory then."""
    arguments, deadline = pinned(command(directory, _PORT)), time.monotonic() + _LOAD_SECONDS
    with peak_memory(with_files=True) as peak, servers.running(arguments, directory, _PORT) as server:
        for name in last:
            while not _has_address(server, name):
                if time.monotonic() > deadline:
                    raise SystemExit(f"{name} is not served:\n{(directory / 'log').read_text()}")
                time.sleep(0.02)
        cpu, memory = server.cpu_with_children(), server.memory()
    shutil.rmtree(directory)
    return cpu, max(peak[0], memory), memory


def _has_address(server: servers.Server, name: str) -> bool:
    with contextlib.suppress(dns.exception.Timeout):
        return server.lookup(name, "A")[1] == [LAST]
    return False


def rows(case: Case, scratch: Path, rounds: int) -> Iterator[tuple[str, ...]]:
    commands: dict[str, Command] = {"shardns": partial(servers.shardns, sections=case.sections), **case.peers}
    results = [{name: start(each, scratch / name, case.last) for name, each in commands.items()} for _ in range(rounds)]
    for name in commands:
        cpu, peak, memory = map(median, zip(*(each[name] for each in results), strict=True))
        to_it = [spread([each["shardns"][at] / each[name][at] for each in results]) for at in (0, 1)]
        title, to_it = (f"**{case.title}**", ["", ""]) if name == "shardns" else ("", to_it)
        yield title, name, f"{cpu:.2f}", to_it[0], f"{peak / 1e6:,.0f}", to_it[1], f"{memory / 1e6:,.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=[each for each in CASES if each != "huge"])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    enter_private_network({"knotd": "knot", "nsd": "nsd", "dnsmasq": "dnsmasq-base"})
    heading("Data", "Server", "CPU, s", "shardns to it", "Peak MB", "shardns to it", "MB when loaded")
    for key in arguments.cases:
        with tempfile.TemporaryDirectory() as scratch:
            for cells in rows(CASES[key](Path(scratch)), Path(scratch), arguments.rounds):
                row(*cells)


if __name__ == "__main__":
    main()
