"""CPU per answer for each kind of load: shardns beside every peer that can answer it, and beside a bare echo."""

import argparse
import contextlib
import random
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median, quantiles

from perf import servers
from perf.chart import chart
from perf.dnsperf import Dnsperf
from perf.isolation import enter_private_network
from perf.loads import TITLES, UPSTREAM, UPSTREAM_PORT, Command, Load, Loads
from perf.questions import check, write_questions
from perf.rounds import FULL_LOAD, Contender, Round, cores, heading, interleave, pinned, ratios, row, spread
from perf.tables import generated_rules, read_rules

_CHECKED = 500
_WITH_LISTS = "shardns, lists"
_PACKAGES = {"dnsperf": "dnsperf", "gdnsd": "gdnsd", "knotd": "knot", "dnsmasq": "dnsmasq-base"} | {
    each: each for each in ("nsd", "dnsdist", "unbound")
}


def latencies(contender: Contender, rate: float) -> tuple[float, float]:
    """The median and p99, in microseconds."""
    options = (*contender.options, "-Q", f"{rate:.0f}", "-v")
    with Dnsperf(contender.server.port, contender.queries(), 1, *options, core=cores()[1]) as load:
        percentiles = quantiles(load.report().latencies, n=100)
    return percentiles[49] * 1e6, percentiles[98] * 1e6


def start(stack: contextlib.ExitStack, scratch: Path, load: Load, lists: list[Path]) -> dict[str, Contender]:
    commands: dict[str, Command] = {"shardns": partial(servers.shardns, sections=load.sections), **load.peers}
    if lists:
        more = "".join(f'[[blocklist]]\nsource = "{each.resolve()}"\n' for each in lists)
        commands[_WITH_LISTS] = partial(servers.shardns, sections=load.sections + more)
    if not load.options:
        commands["echo"] = servers.echo
    fixed, warming = (
        write_questions(scratch / "queries", load.questions()),
        write_questions(scratch / "w", load.warming),
    )

    def queries() -> Path:
        return write_questions(fixed, load.questions()) if load.fresh else fixed

    contenders = {}
    for port, (title, command) in enumerate(commands.items(), 5300):
        server = stack.enter_context(servers.running(pinned(command(scratch / title, port)), scratch / title, port))
        if load.warming:
            with Dnsperf(port, warming, 120, "-B", "-n", "1", "-q", "50") as run:
                run.report()
        if title != "echo":
            sample = random.Random(1).sample(load.questions(), _CHECKED)
            check(title, port, sample, {"0.0.0.0"} if title == _WITH_LISTS else set())
        contenders[title] = Contender(server, queries, ("-B", *FULL_LOAD, *load.options))
    return contenders


def report(title: str, contenders: dict[str, Contender], results: dict[str, list[Round]]) -> None:
    half = min(median(each.per_second for each in rounds) for rounds in results.values()) / 2
    timed = [{name: latencies(each, half) for name, each in contenders.items()} for _ in range(3)]
    for name, rounds in results.items():
        user, total, per_second, _ = (median(column) for column in zip(*rounds, strict=True))
        middle, tail = (median(column) for column in zip(*(each[name] for each in timed), strict=True))
        server, ours = contenders[name].server, name == "shardns"
        row(
            *(f"**{title}**" if ours else "", name, f"{user:.2f}", f"{total:.2f}"),
            "" if ours else spread(ratios(results["shardns"], rounds)),
            *(f"{per_second:,.0f}", f"{middle:.0f} / {tail:.0f}", sum(each.lost for each in rounds)),
            *(f"{server.memory() / 1e6:.0f}", f"{server.ready_seconds:.1f}"),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loads", nargs="+", choices=TITLES, default=list(TITLES))
    parser.add_argument("--names", type=int, default=1_000_000, help="on the blocklist")
    parser.add_argument("--table", type=Path, help="a routing table with numbered PoPs, in place of a generated one")
    parser.add_argument("--lists", type=Path, nargs="+", default=[], help="also run a shardns that has these too")
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--seconds", type=float, default=0.5)
    parser.add_argument("--chart", type=Path, help="an SVG file to write")
    arguments = parser.parse_args()
    enter_private_network(_PACKAGES)
    costs, cheaper = {}, []
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as outer:
        scratch = Path(name)
        loads = Loads(
            scratch, arguments.names, read_rules(arguments.table) if arguments.table else generated_rules(138_000)
        )
        command = ["taskset", "-c", str(cores()[1]), *servers.shardns(scratch / "upstream", UPSTREAM_PORT, UPSTREAM)]
        upstream = outer.enter_context(servers.running(command, scratch / "upstream", UPSTREAM_PORT))
        heading(
            "Load", "Server", "User µs", "Total µs", "shardns to it", "q/s", "p50 / p99 µs", "Lost", "MB", "Ready, s"
        )
        for key in arguments.loads:
            load, title = getattr(loads, key), TITLES[key]
            with tempfile.TemporaryDirectory() as own, contextlib.ExitStack() as stack:
                contenders = start(stack, Path(own), load, arguments.lists)
                before = upstream.queries()
                results = interleave(contenders, arguments.rounds, arguments.seconds)
                if not load.fresh and (missed := upstream.queries() - before) > len(load.warming) / 100:
                    sys.exit(f"{title}: {missed} queries reached the upstream")
                report(title, contenders, results)
            costs[title] = {name: median(each.total for each in rounds) for name, rounds in results.items()}
            cheaper += [
                f"{peer} ({title})" for peer in load.peers if median(ratios(results["shardns"], results[peer])) > 1
            ]
    if arguments.chart:
        arguments.chart.write_text(chart(costs))
    if cheaper:
        sys.exit(f"Cheaper than shardns: {', '.join(cheaper)}")


if __name__ == "__main__":
    main()
