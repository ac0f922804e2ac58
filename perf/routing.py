"""How a routing table's size tells on its trie, its build and a lookup, without the daemon."""

import argparse
import tempfile
import time
from collections import deque
from pathlib import Path
from statistics import median

from appliance.sources.routes import read_routes
from appliance.sources.text import Document
from perf.loads.tables import Rule, generated_rules, read_rules, subnets_in, write_rules
from perf.rig.rounds import heading, row, spread
from shm.routes.trie import Router, RouteTable
from shm.routes.trie_writer import write_route_trie
from shm.routes.writer import UNMATCHED

_LOOKUPS = 200_000


class Built:
    def __init__(self, directory: Path, rules: list[Rule]) -> None:
        directory.mkdir()
        table, began = write_rules(directory / "table", rules), time.process_time()
        write_route_trie(directory / "trie", *read_routes([Document("table", str(table))], None))
        self.seconds, self.size = time.process_time() - began, (directory / "trie").stat().st_size
        self._router, self._subnets = Router(RouteTable(directory / "trie"), UNMATCHED), subnets_in(rules, _LOOKUPS)

    def nanoseconds(self) -> float:
        """For a lookup from Python."""
        began = time.process_time()
        deque(map(self._router.locate, self._subnets), maxlen=0)
        return (time.process_time() - began) / _LOOKUPS * 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, nargs="?", help="a real one, to measure beside the generated ones")
    arguments = parser.parse_args()
    tables = {"given": read_rules(arguments.table)} if arguments.table else {}
    count = len(tables["given"]) if tables else 138_000
    tables |= {"generated": generated_rules(count), "ten times that": generated_rules(10 * count)}
    with tempfile.TemporaryDirectory() as scratch:
        built = {title: Built(Path(scratch, title), rules) for title, rules in tables.items()}
        rounds = [{title: each.nanoseconds() for title, each in built.items()} for _ in range(21)]
    heading("Table", "Rules", "Trie, bytes a rule", "Build, µs a rule", "Lookup, ns", "To the first")
    for title, each in built.items():
        rules, times = len(tables[title]), [one[title] for one in rounds]
        to_first = spread([one[title] / one[next(iter(built))] for one in rounds])
        row(
            title,
            f"{rules:,}",
            f"{each.size / rules:.1f}",
            f"{each.seconds / rules * 1e6:.1f}",
            f"{median(times):.0f}",
            to_first,
        )


if __name__ == "__main__":
    main()
