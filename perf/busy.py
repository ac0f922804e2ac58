"""The latency of local answers while the one core that gives them also has other work, beside the same when quiet."""

import argparse
import contextlib
import resource
import socket
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from statistics import median, quantiles

import dns.message

from perf import servers
from perf.dnsperf import Dnsperf
from perf.isolation import enter_private_network
from perf.names import Names
from perf.rounds import cores, heading, pinned, row, spread

_PORT, _SILENT_PORT = 5300, 5301
_SECONDS = 1  # less than the list takes to build
_CONFIG = f"""tcp_idle_timeout = "60s"
[hosts]
inline = "192.0.2.1 local.example"
[forward]
upstreams = ["127.0.0.1:{_SILENT_PORT}"]
[transfer]
allow = ["127.0.0.1"]
[[reverse_zone]]
cidr = "10.1.0.0/16"
pattern = "{{ip}}.example"
[[blocklist]]
source = "list"
"""


@contextlib.contextmanager
def transferring() -> Iterator[None]:
    def take() -> None:
        query = dns.message.make_query("1.10.in-addr.arpa", "AXFR").to_wire(prepend_length=True)
        with socket.create_connection(("127.0.0.1", _PORT), 30) as sock:
            sock.sendall(100 * query)
            while not done.is_set():
                received.append(len(sock.recv(2**20)))

    done, received, taker = threading.Event(), list[int](), threading.Thread(target=take)
    taker.start()
    yield
    done.set()
    taker.join()
    if sum(received) < 2**16:
        raise SystemExit("no zone was being transferred")


@contextlib.contextmanager
def connected(count: int) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            last = stack.enter_context(socket.create_connection(("127.0.0.1", _PORT), 30))
        last.sendall(dns.message.make_query("local.example", "A").to_wire(prepend_length=True))
        last.recv(512)  # so all have been accepted
        yield


@contextlib.contextmanager
def rebuilding(server: servers.Server, blocklist: Path) -> Iterator[None]:
    is_building = partial(server.has_process, "shardns-build")
    blocklist.touch()
    while not is_building():
        time.sleep(0.1)
    yield
    if not is_building():
        raise SystemExit("the build ended too soon")
    while is_building():
        time.sleep(0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=30_000, help="local queries a second")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    enter_private_network({"dnsperf": "dnsperf"})
    resource.setrlimit(resource.RLIMIT_NOFILE, 2 * resource.getrlimit(resource.RLIMIT_NOFILE)[1:])
    with tempfile.TemporaryDirectory() as name, socket.socket(type=socket.SOCK_DGRAM) as silent:
        scratch = Path(name)
        silent.bind(("127.0.0.1", _SILENT_PORT))
        names = Names(scratch)
        blocklist, misses = names.write(scratch / "list", 10**7), names.write(scratch / "misses", 10**5, "m{} A")
        (scratch / "local").write_text("local.example A\n")
        flood = ("-Q", "10000", "-q", "60000", "-c", "8")
        with servers.running(pinned(servers.shardns(scratch, _PORT, _CONFIG)), scratch, _PORT) as server:
            works: dict[str, Callable[[], AbstractContextManager[object]]] = {
                "Nothing": contextlib.nullcontext,
                "A /16 being transferred": transferring,
                "10 million names being rebuilt": partial(rebuilding, server, blocklist),
                "10,000 idle TCP connections": partial(connected, 10_000),
                "10,000 misses a second, the upstream silent": partial(
                    Dnsperf, _PORT, misses, 10, *flood, core=cores()[1]
                ),
            }
            results: dict[str, list[tuple[float, float, int]]] = {title: [] for title in works}
            for title, work in arguments.rounds * list(works.items()):
                options = ("-v", "-c", "8", "-q", "100", "-Q", str(arguments.rate))
                with work(), Dnsperf(_PORT, scratch / "local", _SECONDS, *options, core=cores()[1]) as load:
                    report = load.report()
                percentiles = quantiles(report.latencies, n=100)
                results[title].append(
                    (percentiles[49] * 1e6, percentiles[98] * 1e6, report.sent - report.rcodes["NOERROR"])
                )
                time.sleep(2)  # for what is left of that work
    heading("Meanwhile", "p50 µs", "p99 µs", "p99 to quiet", "Lost")
    for title, rounds in results.items():
        middles, tails, lost = zip(*rounds, strict=True)
        to_quiet = spread([tail / quiet[1] for tail, quiet in zip(tails, results["Nothing"], strict=True)])
        row(title, f"{median(middles):.0f}", f"{median(tails):.0f}", to_quiet, sum(lost))


if __name__ == "__main__":
    main()
