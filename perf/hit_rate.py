"""The cache's hit rate on a Zipf load, with one worker and with four, beside an exact LRU of the same bytes."""

import argparse
import random
import tempfile
from collections import OrderedDict
from pathlib import Path

from perf.loads.names import Names
from perf.loads.upstreams import FORWARDING, UPSTREAM, UPSTREAM_PORT
from perf.rig import servers
from perf.rig.dnsperf import Dnsperf
from perf.rig.isolation import enter_private_network
from perf.rig.rounds import heading, row
from shm.board.cache import HEAD_BYTES

# An answer's size without the name's text: the header, the rest of the question, and one A record.
_MESSAGE_BYTES = 12 + 2 + 4 + 16


def exact_lru(asked: list[str], size: int, overhead: int) -> float:
    held, used, hits = OrderedDict[str, None](), 0, 0
    for name in asked:
        if name in held:
            held.move_to_end(name)
            hits += 1
            continue
        held[name], used = None, used + len(name) + overhead
        while used > size:
            used -= len(held.popitem(last=False)[0]) + overhead
    return hits / len(asked)


def measured(scratch: Path, upstream: servers.Server, workers: int, size: int) -> float:
    directory = scratch / f"{workers}-{size}"
    command = servers.shardns(directory, 5300, f'workers = {workers}\n{FORWARDING}[cache]\nsize = "{size}B"')
    with servers.running(command, directory, 5300):
        before = upstream.queries()
        with Dnsperf(5300, scratch / "queries", 600, "-n", "1", "-c", "64", "-q", "32") as load:
            report = load.report()
        if report.rcodes != {"NOERROR": report.sent}:
            raise SystemExit(f"wrong or lost answers: {report.rcodes} of {report.sent}")
        return 1 - (upstream.queries() - before) / report.sent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", type=int, default=300_000)
    parser.add_argument("--queries", type=int, default=600_000)
    parser.add_argument("--exponent", type=float, default=0.9)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2**18, 2**20, 2**22], metavar="BYTES")
    arguments = parser.parse_args()
    enter_private_network({"dnsperf": "dnsperf"})
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        weights = [rank**-arguments.exponent for rank in range(1, arguments.names + 1)]
        asked = random.Random(1).choices(Names(scratch).take(arguments.names), weights, k=arguments.queries)
        (scratch / "queries").write_text("".join(f"{each} A\n" for each in asked))
        command = servers.shardns(scratch / "upstream", UPSTREAM_PORT, UPSTREAM)
        with servers.running(command, scratch / "upstream", UPSTREAM_PORT) as upstream:
            heading("`cache.size`", "One worker", "Four workers", "Exact LRU")
            for size in arguments.sizes:
                rates = [measured(scratch, upstream, workers, size) for workers in (1, 4)]
                # The ideal LRU is charged nothing for its index.
                rates.append(exact_lru(asked, size, _MESSAGE_BYTES + HEAD_BYTES))
                row(f"{size // 1024:,} KiB", *(f"{rate:.1%}" for rate in rates))


if __name__ == "__main__":
    main()
