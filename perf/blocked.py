"""CPU per answer for blocked names: shardns beside gdnsd and a bare echo. Fails if shardns costs more than gdnsd."""

import argparse
import contextlib
import sys
import tempfile
from pathlib import Path
from statistics import median

from perf import servers
from perf.isolation import enter_private_network
from perf.names import Names
from perf.rounds import Contender, heading, interleave, pinned, ratios, row, spread

_CHECKED_NAMES = 2000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=61)
    parser.add_argument("--seconds", type=float, default=1)
    arguments = parser.parse_args()
    enter_private_network({"dnsperf": "dnsperf", "gdnsd": "gdnsd"})
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        scratch, count = Path(name), arguments.names
        names = Names(scratch)
        blocklist, queries = names.write(scratch / "list", count), names.write(scratch / "queries", count, "{} A")
        commands = {
            "echo": servers.echo(scratch / "echo", 5300),
            "shardns": servers.shardns(scratch / "shardns", 5301, f'[[blocklist]]\nsource = "{blocklist}"'),
            "gdnsd": servers.gdnsd(scratch / "gdnsd", 5302, blocklist.read_text().replace("\n", ". A 0.0.0.0\n")),
        }
        contenders = {
            title: Contender(stack.enter_context(servers.running(pinned(command), scratch / title, port)), queries)
            for port, (title, command) in enumerate(commands.items(), 5300)
        }
        for title in ("shardns", "gdnsd"):
            for name in names.take(_CHECKED_NAMES):
                if (answer := contenders[title].server.lookup(name, "A")) != ("NOERROR", ["0.0.0.0"]):
                    sys.exit(f"{title} answers {answer} for {name}")
        results = interleave(contenders, arguments.rounds, arguments.seconds)
    heading("Server", "User µs", "Total µs", "To gdnsd", "To echo", "q/s", "Lost")
    for title, rounds in results.items():
        user, total, per_second, _ = (median(column) for column in zip(*rounds, strict=True))
        compared = (spread(ratios(rounds, results[peer])) for peer in ("gdnsd", "echo"))
        row(title, f"{user:.2f}", f"{total:.2f}", *compared, f"{per_second:,.0f}", sum(each.lost for each in rounds))
    if median(ratios(results["shardns"], results["gdnsd"])) > 1:
        sys.exit("shardns costs more CPU per answer than gdnsd")


if __name__ == "__main__":
    main()
