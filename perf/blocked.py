"""CPU per answer for blocked names: shardns beside gdnsd and a bare echo. Fails if shardns costs more than gdnsd."""

import argparse
import contextlib
import os
import random
import string
import sys
import tempfile
from pathlib import Path
from statistics import median, quantiles
from typing import NamedTuple

from perf import servers
from perf.dnsperf import Dnsperf
from perf.isolation import enter_private_network
from perf.servers import Server

_SETUPS = (servers.echo, servers.shardns, servers.gdnsd)
_CHECKED_NAMES = 2000


class Round(NamedTuple):
    user: float  # microseconds an answer
    total: float
    per_second: float
    lost: int


def make_names(count: int, chance: random.Random) -> list[str]:
    """Of three or four labels and about 24 characters."""

    def label(shortest: int, longest: int) -> str:
        return "".join(chance.choices(string.ascii_lowercase, k=chance.randint(shortest, longest)))

    names: dict[str, None] = {}
    while len(names) < count:
        names[".".join([*(label(3, 7) for _ in range(chance.randint(1, 2))), label(6, 14), servers.ZONE])] = None
    return list(names)


def measure(server: Server, queries: Path, seconds: float, core: int) -> Round:
    before = server.cpu()
    with Dnsperf(server.port, queries, seconds, "-c", "8", "-q", "200", core=core) as load:
        report = load.report()
    after = server.cpu()
    if report.rcodes != {"NOERROR": report.completed}:
        sys.exit(f"wrong answers on port {server.port}: {report.rcodes}")
    user, total = ((end - start) / report.completed * 1e6 for start, end in zip(before, after, strict=True))
    return Round(user, total, report.per_second, report.lost)


def ratios(rounds: list[Round], peer: list[Round]) -> list[float]:
    """Round by round, since the machine's speed drifts."""
    return [own.total / theirs.total for own, theirs in zip(rounds, peer, strict=True)]


def print_table(started: dict[str, Server], results: dict[str, list[Round]]) -> None:
    print("| Server | User µs | Total µs | Total, to gdnsd (quartiles) | To echo | q/s | Lost | Ready in | PSS |")
    print("|---" * 9 + "|")
    for name, rounds in results.items():
        user, total, per_second, _ = (median(column) for column in zip(*rounds, strict=True))
        to_gdnsd, to_echo = ratios(rounds, results["gdnsd"]), ratios(rounds, results["echo"])
        low, _, high = quantiles(to_gdnsd)
        print(
            f"| {name} | {user:.2f} | {total:.2f} | {median(to_gdnsd):.2f} ({low:.2f}-{high:.2f}) "
            f"| {median(to_echo):.2f} | {per_second:,.0f} | {sum(each.lost for each in rounds)} "
            f"| {started[name].ready_seconds:.2f} s | {started[name].memory() / 1e6:.0f} MB |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=61)
    parser.add_argument("--seconds", type=float, default=1)
    arguments = parser.parse_args()
    enter_private_network({"dnsperf": "dnsperf", "gdnsd": "gdnsd"})
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("needs two cores: one for the server and one for dnsperf")

    chance = random.Random(1)
    names = make_names(arguments.names, chance)
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        started = {}
        for port, setup in enumerate(_SETUPS, 5300):
            directory = Path(scratch, setup.__name__)
            directory.mkdir()
            command = ["taskset", "-c", str(cores[0]), *setup(directory, port, names)]
            started[setup.__name__] = stack.enter_context(servers.running(command, directory, port))
        chance.shuffle(names)
        queries = Path(scratch, "queries")
        queries.write_text("".join(f"{name} A\n" for name in names))
        for title in ("shardns", "gdnsd"):
            for name in names[:_CHECKED_NAMES]:
                if (answer := started[title].lookup(name, "A")) != ("NOERROR", ["0.0.0.0"]):
                    sys.exit(f"{title} answers {answer} for {name}")

        results: dict[str, list[Round]] = {name: [] for name in started}
        for number in range(arguments.rounds):
            print(f"round {number + 1} of {arguments.rounds}", file=sys.stderr)
            for name in chance.sample(list(started), len(started)):
                results[name].append(measure(started[name], queries, arguments.seconds, cores[-1]))
        print_table(started, results)
    if median(ratios(results["shardns"], results["gdnsd"])) > 1:
        sys.exit("shardns costs more CPU per answer than gdnsd")


if __name__ == "__main__":
    main()
