"""Measures the latency of local answers while the server's one core has other work, beside a gdnsd that has none."""

import argparse
import contextlib
import multiprocessing
import os
import resource
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from statistics import median

import dns.message

from perf.loads.names import Names
from perf.loads.questions import Question, check
from perf.loads.zones import mixed_records
from perf.rig import servers
from perf.rig.isolation import enter_private_network
from perf.rig.latency import Timing, time_queries
from perf.rig.rounds import cores, heading, pinned, row, spread

_PORT, _SILENT_PORT, _PEER_PORT = 5300, 5301, 5302
_PEER = "gdnsd, with nothing else to do"
_LOCAL = Question("local.test", lambda: {"192.0.2.1"})
_SECONDS = 1  # less than the list takes to build
_CONFIG = f"""tcp_idle_timeout = "60s"
[hosts]
inline = "192.0.2.1 local.test"
[forward]
upstreams = ["127.0.0.1:{_SILENT_PORT}"]
[transfer]
allow = ["127.0.0.1"]
[[reverse_zone]]
cidr = "10.1.0.0/16"
pattern = "{{ip}}.example"
[[zone]]
name = "large.test"
file = "zone"
[[blocklist]]
source = "list"
"""


@contextlib.contextmanager
def transferring(apex: str) -> Iterator[None]:
    """Transfer the zone again and again. A child process discards it unread, on the client's core."""

    def take() -> None:
        os.sched_setaffinity(0, {cores()[1]})
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))  # so that it does not interrupt the client
        query, room = dns.message.make_query(apex, "AXFR").to_wire(prepend_length=True), bytearray(2**20)
        with socket.create_connection(("127.0.0.1", _PORT), 30) as sock:
            sock.sendall(1000 * query)
            while size := sock.recv_into(room, 0, socket.MSG_TRUNC):
                received.value += size

    received = multiprocessing.RawValue("Q", 0)
    with _in_child(take):
        before = received.value
        yield
        if not (megabytes := (received.value - before) // 10**6):
            raise SystemExit("no zone was being transferred")
        print(f"{megabytes} MB of {apex} were sent meanwhile", file=sys.stderr)


@contextlib.contextmanager
def connected(count: int) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            last = stack.enter_context(socket.create_connection(("127.0.0.1", _PORT), 30))
        last.sendall(dns.message.make_query("local.test", "A").to_wire(prepend_length=True))
        last.recv(512)  # a reply on the last connection shows that all have been accepted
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


@contextlib.contextmanager
def flooding(names: list[str], rate: int) -> Iterator[None]:
    """Flood the server with cache misses. A child process asks for each name once, and sleeps after every ten."""

    def send() -> None:
        os.sched_setaffinity(0, {cores()[1]})
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            began = time.monotonic()
            for number, name in enumerate(names):
                sock.sendto(Question(f"m{began:.0f}{name}", set).wire(), ("127.0.0.1", _PORT))
                if not number % 10:
                    time.sleep(max(began + number / rate - time.monotonic(), 0))

    with _in_child(send):
        yield


@contextlib.contextmanager
def _in_child(work: Callable[[], None]) -> Iterator[None]:
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    try:
        time.sleep(0.5)
        yield
        if not child.is_alive():
            raise SystemExit("the other work ended too soon")
    finally:
        child.kill()
        child.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=60_000, help="local queries a second")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument(
        "--only", default="", metavar="WORD", help="of the other work, only that with this in its title"
    )
    arguments = parser.parse_args()
    enter_private_network({"gdnsd": "gdnsd"})
    resource.setrlimit(resource.RLIMIT_NOFILE, 2 * resource.getrlimit(resource.RLIMIT_NOFILE)[1:])
    with contextlib.ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind(("127.0.0.1", _SILENT_PORT))
        names = Names(scratch)
        blocklist = names.write(scratch / "list", 10**7)
        (scratch / "zone").write_text(servers.ZONE_HEAD + mixed_records(10**6))
        ours = servers.shardns(scratch, _PORT, _CONFIG)
        theirs = servers.gdnsd(scratch / "gdnsd", _PEER_PORT, "local A 192.0.2.1\n")
        server = stack.enter_context(servers.running(pinned(ours), scratch, _PORT))
        stack.enter_context(servers.running(pinned(theirs), scratch / "gdnsd", _PEER_PORT))
        works: dict[str, Callable[[], AbstractContextManager[object]]] = {
            _PEER: server.stopped,
            "Nothing": contextlib.nullcontext,
            "A /16 being transferred": partial(transferring, "1.10.in-addr.arpa"),
            "A million records being transferred": partial(transferring, "large.test"),
            "10 million names being rebuilt": partial(rebuilding, server, blocklist),
            "10,000 idle TCP connections": partial(connected, 10_000),
            "10,000 misses a second, the upstream silent": partial(flooding, names.take(10**5), 10_000),
        }
        works = {title: work for title, work in works.items() if arguments.only in title or title in (_PEER, "Nothing")}
        results: dict[str, list[Timing]] = {title: [] for title in works}
        for title, work in arguments.rounds * list(works.items()):
            port = _PEER_PORT if title == _PEER else _PORT
            check(title, port, [_LOCAL])
            with work():
                results[title].append(time_queries(port, [_LOCAL.wire()], arguments.rate, _SECONDS))
            time.sleep(2)  # let the server finish what is left of that work
    heading("Meanwhile", "q/s", "p50 µs", "p99 µs", "p99 to gdnsd's", "Lost")
    for title, rounds in results.items():
        middles, tails, lost, rates = zip(*rounds, strict=True)
        to_peer = spread([tail / peer.p99 for tail, peer in zip(tails, results[_PEER], strict=True)])
        row(title, f"{median(rates):,.0f}", f"{median(middles):.0f}", f"{median(tails):.0f}", to_peer, sum(lost))


if __name__ == "__main__":
    main()
