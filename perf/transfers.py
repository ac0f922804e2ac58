"""Measures the CPU time that a server spends on sending a whole zone."""

import argparse
import contextlib
import socket
import tempfile
from pathlib import Path
from statistics import median

import dns.message

from perf.loads.questions import Question, is_answered
from perf.loads.zones import LAST, mixed_records
from perf.rig import servers
from perf.rig.isolation import enter_private_network
from perf.rig.rounds import heading, pinned, row, spread

_PORT = 5300
_RECORDS = 1_000_000
_REVERSE = "1.10.in-addr.arpa"
_OURS = """[transfer]
allow = ["127.0.0.1"]
[[zone]]
name = "test"
file = "../zone"
[[reverse_zone]]
cidr = "10.1.0.0/16"
pattern = "{ip}.example"
"""
_KNOTS = f"""acl:
  - id: all
    address: 127.0.0.1
    action: transfer
zone:
  - domain: test
    acl: all
  - domain: {_REVERSE}
    file: ../reverse
    acl: all
"""


def transfer(server: servers.Server, apex: str, records: int) -> tuple[float, int]:
    """Take a zone that has at least this many records. Return the server's CPU seconds, and the bytes that it sent."""
    before, size = server.cpu().total, 0
    with socket.create_connection(("127.0.0.1", server.port), 30) as sock, sock.makefile("rb") as stream:
        sock.sendall(dns.message.make_query(apex, "AXFR").to_wire(prepend_length=True))
        while records > 0:
            message = stream.read(int.from_bytes(stream.read(2)))
            if not (count := int.from_bytes(message[6:8])):
                raise SystemExit(f"the transfer of {apex} from port {server.port} lacks {records} records")
            records, size = records - count, size + len(message)
    return server.cpu().total - before, size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    enter_private_network({"knotd": "knot"})
    with contextlib.ExitStack() as stack:
        scratch, text = Path(stack.enter_context(tempfile.TemporaryDirectory())), mixed_records(_RECORDS)
        (scratch / "zone").write_text(servers.ZONE_HEAD + text)
        pointers = (f"{n & 255}.{n >> 8} PTR 10-1-{n >> 8}-{n & 255}.example.\n" for n in range(2**16))
        (scratch / "reverse").write_text(servers.ZONE_HEAD + "".join(pointers))  # Knot transfers no generated records
        commands = {
            "shardns": servers.shardns(scratch / "shardns", _PORT, _OURS),
            "Knot": servers.knot(scratch / "Knot", _PORT + 1, text, _KNOTS),
        }
        running = {
            name: stack.enter_context(servers.running(pinned(command), scratch / name, port))
            for port, (name, command) in enumerate(commands.items(), _PORT)
        }
        last = [
            Question("last.test", lambda: {LAST}),
            Question(f"0.0.{_REVERSE}", lambda: {"10-1-0-0.example."}, "PTR"),
        ]
        while not all(is_answered(server.port, each) for server in running.values() for each in last):
            pass
        heading("Zone", "Server", "CPU, ms", "shardns to it", "MB sent")
        for title, apex, records in (("1,000,000 records", "test", _RECORDS), ("A /16 pattern", _REVERSE, 2**16)):
            results = [{name: transfer(each, apex, records) for name, each in running.items()} for _ in range(rounds)]
            for name in running:
                cpu, size = map(median, zip(*(each[name] for each in results), strict=True))
                to_it = "" if name == "shardns" else spread([each["shardns"][0] / each[name][0] for each in results])
                row(f"**{title}**" * (name == "shardns"), name, f"{cpu * 1000:.0f}", to_it, f"{size / 1e6:.1f}")


if __name__ == "__main__":
    main()
