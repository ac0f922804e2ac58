"""The servers under test: how each is started, and what it then costs."""

import contextlib
import ctypes
import json
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import dns.message
import dns.query
import dns.rcode
import psutil

from perf.rig.compiler import compiled
from perf.rig.site import SITE

PEERS = Path(__file__).parents[1] / "peers"
ZONE = "test"  # gdnsd needs every name in a zone
ZONE_HEAD = "$TTL 60\n@ SOA ns hostmaster 1 3600 600 1209600 60\n@ NS ns\nns A 127.0.0.1\n"
SHARDNS = [sys.executable, "-m", "appliance"]

_START_SECONDS = 600


def _configure(path: Path, port: int, data: str, upstream: str = "") -> str:
    """Fill in the template in perf/peers that has the same file name as `path`, and write it to `path`."""
    text = (PEERS / path.name).read_text().replace("@DATA@", data).replace("@UPSTREAM@", upstream)
    path.parent.mkdir(exist_ok=True)
    for word, value in {"PORT": port, "DIRECTORY": path.parent, "ADDRESS": SITE.server, "CLIENT": SITE.client}.items():
        text = text.replace(f"@{word}@", str(value))
    path.write_text(text)
    return str(path)


def shardns(directory: Path, port: int, sections: str = "", program: Sequence[str] = SHARDNS) -> list[str]:
    return [*program, "serve", "-c", _configure(directory / "shardns.toml", port, sections)]


def dnsmasq(directory: Path, port: int, directives: str) -> list[str]:
    return ["dnsmasq", f"--conf-file={_configure(directory / 'dnsmasq.conf', port, directives)}"]


def unbound(directory: Path, port: int, settings: str, upstream: str = "5399") -> list[str]:
    """`upstream` is the port to which it forwards, and after a # the name on that server's certificate."""
    return ["unbound", "-c", _configure(directory / "unbound.conf", port, settings, upstream)]


def gdnsd(directory: Path, port: int, records: str, plugins: str = "") -> list[str]:
    Path(_configure(directory / "gdnsd.conf", port, plugins)).rename(directory / "config")
    (directory / "zones").mkdir()
    (directory / "zones" / ZONE).write_text(ZONE_HEAD + records)
    return ["gdnsd", "-c", str(directory), "start"]


def knot(directory: Path, port: int, records: str, sections: str = f"zone:\n  - domain: {ZONE}") -> list[str]:
    configuration = _configure(directory / "knot.conf", port, sections)
    (directory / "zone").write_text(ZONE_HEAD + records)
    return ["knotd", "-c", configuration]


def nsd(directory: Path, port: int, records: str) -> list[str]:
    configuration = _configure(directory / "nsd.conf", port, "")
    (directory / "zone").write_text(ZONE_HEAD + records)
    return ["nsd", "-d", "-c", configuration]


def dnsdist(directory: Path, port: int, statements: str) -> list[str]:
    """Configure dnsdist, and return its command.

    Without a backend it drops the queries that no rule answers, so an extra rule answers the readiness probe.
    """
    probe = "addAction(QClassRule(DNSClass.CHAOS), RCodeAction(DNSRCode.REFUSED))"
    configuration = _configure(directory / "dnsdist.conf", port, f"{statements}\n{probe}")
    return ["dnsdist", "--supervised", "--disable-syslog", "-C", configuration]


def _compiled(name: str, directory: Path, port: int) -> list[str]:
    directory.mkdir()
    return [str(compiled(f"peers/{name}.c", directory)), SITE.server, str(port)]


def echo(directory: Path, port: int) -> list[str]:
    return _compiled("echo", directory, port)


def distant(directory: Path, port: int, delay: float) -> list[str]:
    return [*_compiled("distant", directory, port), f"{delay * 1e6:.0f}"]


class Cpu(NamedTuple):
    user: float  # less exact than total, since the kernel splits user from system time by sampling at each tick
    total: float


class Server:
    def __init__(self, process: psutil.Process, port: int, ready_seconds: float) -> None:
        self.port = port
        self.ready_seconds = ready_seconds
        self._process = process

    @property
    def _processes(self) -> list[psutil.Process]:
        return [self._process, *self._process.children(recursive=True)]

    def cpu(self) -> Cpu:
        """Return the CPU seconds that all the server's processes have used so far."""
        user = sum(process.cpu_times().user for process in self._processes)
        return Cpu(user, sum(time.clock_gettime(_cpu_clock(process.pid)) for process in self._processes))

    def cpu_with_children(self) -> float:
        """Return the total CPU seconds, with those of the processes that have ended, such as builds."""
        ended = (process.cpu_times() for process in self._processes)
        return self.cpu().total + sum(each.children_user + each.children_system for each in ended)

    def memory(self) -> int:
        """Return the PSS of all the server's processes, in bytes."""
        return sum(process.memory_full_info().pss for process in self._processes)

    def private_memory(self, name: str) -> int:
        """Return the bytes that the processes with this name share with no other, in all."""
        return sum(process.memory_full_info().uss for process in self._processes if process.name() == name)

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """Keep all of the server's processes from running, so that their timers disturb no other server."""
        with contextlib.ExitStack() as stack:
            for process in self._processes:
                process.suspend()
                stack.callback(process.resume)
            yield

    def has_process(self, name: str) -> bool:
        with contextlib.suppress(psutil.NoSuchProcess):
            return any(process.name() == name for process in self._processes)
        return False

    def status(self) -> Any:
        """Return the parsed output of `shardns status --json`. The server must be a shardns."""
        return json.loads(subprocess.check_output([*SHARDNS, "status", "--json", "-c", self._process.cmdline()[-1]]))

    def queries(self) -> int:
        return sum(worker["queries"] for worker in self.status()["workers"])

    def lookup(self, name: str, rtype: str) -> tuple[str, list[str]]:
        """Send one query, and return the rcode and the answer's records."""
        reply = dns.query.udp(dns.message.make_query(name, rtype), SITE.server, 2, self.port)
        return dns.rcode.to_text(reply.rcode()), [record.to_text() for rrset in reply.answer for record in rrset]


@contextlib.contextmanager
def running(command: list[str], directory: Path, port: int) -> Iterator[Server]:
    began = time.monotonic()
    with (
        (directory / "log").open("w") as log,
        subprocess.Popen(command, stdout=log, stderr=log) as process,
        socket.socket(type=socket.SOCK_DGRAM) as probe,
    ):
        try:
            while not _responds(probe, port):
                if process.poll() is not None or time.monotonic() - began > _START_SECONDS:
                    raise RuntimeError(f"{command} did not start:\n{(directory / 'log').read_text()}")
            yield Server(psutil.Process(process.pid), port, time.monotonic() - began)
        finally:
            process.terminate()


def _responds(probe: socket.socket, port: int) -> bool:
    """Send a query, and return whether it or an earlier one from the same socket is answered soon."""
    probe.settimeout(0.005)
    with contextlib.suppress(TimeoutError):
        probe.sendto(dns.message.make_query(ZONE, "SOA", "CH").to_wire(), (SITE.server, port))
        return bool(probe.recv(512))
    return False


def _cpu_clock(pid: int) -> int:
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise RuntimeError(f"process {pid} is gone")
    return clock.value
