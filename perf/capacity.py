"""Measures start-up time and memory with one reverse zone, small or large. Its last address is checked both ways."""

import ipaddress
import tempfile
from functools import partial
from pathlib import Path

from perf.loads.questions import Question, check
from perf.rig import servers
from perf.rig.isolation import enter_private_network
from perf.rig.rounds import heading, row


def questions_for(cidr: str) -> list[Question]:
    last = ipaddress.ip_network(cidr)[-1]
    name = f"{last.exploded.replace('.', '-').replace(':', '-')}.test"
    return [
        Question(last.reverse_pointer, partial(set, [f"{name}."]), "PTR"),
        Question(name, partial(set, [str(last)]), "A" if last.version == 4 else "AAAA"),
    ]


def main() -> None:
    enter_private_network({})
    heading("Data", "Ready in", "Segments", "Memory")
    for cidr, placeholder in (("10.0.0.0/24", "{ip}"), ("10.0.0.0/8", "{ip}"), ("2001:db8::/32", "{full}")):
        title = f"The reverse zone {cidr}"
        sections = f'workers = 1\n[[reverse_zone]]\ncidr = "{cidr}"\npattern = "{placeholder}.test"\n'
        with tempfile.TemporaryDirectory() as name:
            scratch = Path(name)
            with servers.running(servers.shardns(scratch, 5300, sections), scratch, 5300) as server:
                check(title, 5300, questions_for(cidr))
                size = sum(path.stat().st_size for path in scratch.glob("state/segments/*"))
                row(title, f"{server.ready_seconds:.1f} s", f"{size / 1e3:,.1f} kB", f"{server.memory() / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
