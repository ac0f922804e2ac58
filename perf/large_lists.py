"""Time and memory for long blocklists: beside dnsmasq and Unbound, and as the list grows."""

import argparse
import asyncio
import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from appliance.builder.compile.segment_dir import SegmentDir
from appliance.builder.fetch.feed import Feed
from appliance.builder.fetch.file_watch import file_stamp
from appliance.builder.kinds.table import FORMATS, make_plan
from appliance.builder.publish.publication import publish
from appliance.builder.publish.serials import Serials
from appliance.config.load import Flags, find_origin, parse_config
from appliance.sources.lists.rules import Rules
from appliance.sources.lists.scan import scan_common_lines
from appliance.sources.text import Document
from perf.loads.names import Names
from perf.rig import servers
from perf.rig.isolation import enter_private_network
from perf.rig.memory import peak_memory
from perf.rig.rounds import Contender, heading, interleave, measure, pinned, ratios, row, spread
from perf.rig.servers import Server
from shm.blocklist.rules import Kind
from shm.blocklist.writer import BlockIndexWriter

_QUERIES = 1_000_000
_CHECKED = 2000
_RESTARTS = 9
_LARGEST_FILE = 200_000_000  # names; a longer list is streamed


def check_answers(server: Server, names: Names, count: int) -> None:
    for name in names.take(_CHECKED, count // _CHECKED):
        if server.lookup(name, "A") != ("NOERROR", ["0.0.0.0"]) or server.lookup(f"x{name}", "A")[1]:
            sys.exit(f"a wrong answer on port {server.port} for {name}")


def beside_peers(scratch: Path, names: Names, count: int) -> None:
    hosts = names.write(scratch / "hosts", count, "0.0.0.0 {}")
    addresses = names.write(scratch / "addresses", count, "address=/{}/#")  # which dnsmasq reads faster than hosts
    zones = names.write(scratch / "zones", count, 'local-zone: "{}" always_null')
    commands: dict[str, Callable[[Path], list[str]]] = {
        "dnsmasq": lambda directory: servers.dnsmasq(directory, 5300, f"conf-file={addresses}"),
        "Unbound": lambda directory: servers.unbound(directory, 5300, f'local-zone: "test." static\ninclude: {zones}'),
        "shardns": lambda directory: servers.shardns(directory, 5300, f'[[blocklist]]\nsource = "{hosts}"'),
    }
    heading(f"{count:,} names", "Ready from text", "To dnsmasq", "Memory", "To dnsmasq", "Peak anonymous memory")
    baseline = None
    for title, command in commands.items():
        with peak_memory() as peak, servers.running(pinned(command(scratch / title)), scratch / title, 5300) as server:
            check_answers(server, names, count)
            if title == "shardns":  # or only the pages that were asked for would count
                queries = partial(names.write, scratch / "queries", _QUERIES, "{} A", count // _QUERIES)
                measure(Contender(server, queries), 5)
            ready, memory = server.ready_seconds, server.memory()
        baseline = baseline or (ready, memory)
        to_dnsmasq = f"{ready / baseline[0]:.2f}", f"{memory / baseline[1]:.2f}"
        row(
            title, f"{ready:.1f} s", to_dnsmasq[0], f"{memory / 1e6:,.0f} MB", to_dnsmasq[1], f"{peak[0] / 1e6:,.0f} MB"
        )

    def restart(title: str, command: list[str]) -> float:
        with servers.running(pinned(command), scratch / title, 5300) as server:
            return server.ready_seconds

    empty = servers.shardns(scratch / "empty", 5300)
    restart("empty", empty)
    pairs = [
        (restart("shardns", commands["shardns"](scratch / "shardns")), restart("empty", empty))
        for _ in range(_RESTARTS)
    ]
    with_list, without = (median(column) for column in zip(*pairs, strict=True))
    print(
        f"\nA restart takes {with_list:.2f} s, and {without:.2f} s with no list: {spread([a / b for a, b in pairs])}."
    )


def build_from_stream(directory: Path, generator: list[str]) -> None:
    """Index a generator's output with the builder's own code, and leave it as the state of an empty list's file."""

    async def build() -> None:
        config = parse_config(find_origin(str(directory / "shardns.toml"), Flags("/")))
        (directory / "state/segments").mkdir(parents=True)
        segment_dir, plan = SegmentDir(directory / "state", FORMATS), make_plan(config)
        key = next(iter(plan.sources))
        built = await Feed(plan.sources[key], segment_dir).build_file(
            Document(key.target, key.target), file_stamp(key.target)
        )
        with (
            subprocess.Popen(generator, stdout=subprocess.PIPE) as source,  # noqa: ASYNC220
            BlockIndexWriter(segment_dir.directory / built.segment, segment_dir.hash_key) as index,
        ):
            assert source.stdout
            exact = Rules(index, "auto").number(Kind.SELF)
            while chunk := source.stdout.read(2**16) + source.stdout.readline():
                if scan_common_lines(chunk, 0, index, (exact, 0, 0, 0)):
                    sys.exit("the generator wrote a line that is no name")
            index.finish()
        await publish(segment_dir, plan, {key: built}, 0, Serials(None, "", {}))

    asyncio.run(build())


def growing(scratch: Path, names: Names, counts: list[int], rounds: int) -> None:
    contenders, builds = {}, {}
    with contextlib.ExitStack() as stack:
        for port, count in enumerate(counts, 5300):
            directory, streamed = scratch / str(count), count > _LARGEST_FILE
            command = pinned(servers.shardns(directory, port, '[[blocklist]]\nsource = "list"'))
            names.write(directory / "list", 0 if streamed else count)
            began = time.monotonic()
            with peak_memory() as peak:
                if streamed:
                    build_from_stream(directory, names.command(count))
                server = stack.enter_context(servers.running(command, directory, port))
            size = max(path.stat().st_size for path in directory.glob("state/segments/blocklist*"))
            builds[count] = time.monotonic() - began, peak[0], size
            check_answers(server, names, count)
            queries = names.write(directory / "queries", _QUERIES, "{} A", count // _QUERIES)
            contenders[str(count)] = Contender(server, partial(Path, queries))
        results = interleave(contenders, rounds, 1)
    heading("Names", "Ready in", "A name", "Peak anonymous memory", "Index", "A name", "CPU an answer", "To the first")
    for count, (seconds, memory, size) in builds.items():
        own = results[str(count)]
        row(
            *(f"{count:,}", f"{seconds:.1f} s", f"{seconds / count * 1e9:.0f} ns", f"{memory / 1e6:,.0f} MB"),
            *(f"{size / 1e6:,.1f} MB", f"{size / count:.2f} B", f"{median(each.total for each in own):.2f} µs"),
            spread(ratios(own, results[str(counts[0])])),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside-peers", type=int, default=10, metavar="MILLIONS", help="0 leaves this part out")
    parser.add_argument("--growing", type=int, nargs="*", default=[1, 10, 100], metavar="MILLIONS")
    parser.add_argument("--rounds", type=int, default=21)
    arguments = parser.parse_args()
    enter_private_network({"dnsperf": "dnsperf", "dnsmasq": "dnsmasq-base", "unbound": "unbound"})
    with tempfile.TemporaryDirectory() as scratch:
        names = Names(Path(scratch))
        if arguments.beside_peers:
            beside_peers(Path(scratch), names, arguments.beside_peers * 10**6)
        if arguments.growing:
            growing(Path(scratch), names, [millions * 10**6 for millions in arguments.growing], arguments.rounds)


if __name__ == "__main__":
    main()
