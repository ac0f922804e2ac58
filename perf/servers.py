"""The servers under test: how each is set up to answer 0.0.0.0 for a list of names, and what it then costs."""

import contextlib
import ctypes
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import dns.exception
import dns.message
import dns.query
import dns.rcode
import psutil

PEERS = Path(__file__).parent / "peers"
ZONE = "test"  # gdnsd needs every name in a zone

_START_SECONDS = 120


def shardns(directory: Path, port: int, names: list[str]) -> list[str]:
    (directory / "list.txt").write_text("".join(f"0.0.0.0 {name}\n" for name in names))
    return shardns_command(directory, port, directory / "list.txt")


def shardns_command(directory: Path, port: int, blocklist: Path) -> list[str]:
    (directory / "shardns.toml").write_text(f'[server]\nlisten = ["127.0.0.1:{port}"]\nstate_dir = "state"\n')
    return [sys.executable, "-m", "appliance", "serve", "-c", f"{directory}/shardns.toml", f"--blocklist={blocklist}"]


def gdnsd(directory: Path, port: int, names: list[str]) -> list[str]:
    template = (PEERS / "gdnsd.conf").read_text()
    (directory / "config").write_text(template.replace("@PORT@", str(port)).replace("@DIRECTORY@", str(directory)))
    (directory / "zones").mkdir()
    head = "$TTL 60\n@ SOA ns hostmaster 1 3600 600 1209600 60\n@ NS ns\nns A 127.0.0.1\n"
    (directory / "zones" / ZONE).write_text(head + "".join(f"{name}. A 0.0.0.0\n" for name in names))
    return ["gdnsd", "-c", str(directory), "start"]


def echo(directory: Path, port: int, names: list[str]) -> list[str]:
    subprocess.run(["cc", "-O2", "-o", directory / "echo", PEERS / "echo.c"], check=True)
    return [str(directory / "echo"), str(port)]


class Cpu(NamedTuple):
    user: float  # the kernel tells it from system time by sampling at its tick, so it is the rougher figure
    total: float


class Server:
    def __init__(self, process: psutil.Process, port: int, ready_seconds: float) -> None:
        self.port = port
        self.ready_seconds = ready_seconds
        self._processes = [process, *process.children(recursive=True)]

    def cpu(self) -> Cpu:
        """Seconds so far, of all its processes."""
        user = sum(process.cpu_times().user for process in self._processes)
        return Cpu(user, sum(time.clock_gettime(_cpu_clock(process.pid)) for process in self._processes))

    def memory(self) -> int:
        """PSS in bytes, of all its processes."""
        return sum(process.memory_full_info().pss for process in self._processes)

    def lookup(self, name: str, rtype: str) -> tuple[str, list[str]]:
        """The rcode and the answer's records."""
        reply = dns.query.udp(dns.message.make_query(name, rtype), "127.0.0.1", 2, self.port)
        return dns.rcode.to_text(reply.rcode()), [record.to_text() for rrset in reply.answer for record in rrset]


@contextlib.contextmanager
def running(command: list[str], directory: Path, port: int) -> Iterator[Server]:
    began = time.monotonic()
    with (directory / "log").open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        try:
            while not _responds(port):
                if process.poll() is not None or time.monotonic() - began > _START_SECONDS:
                    raise RuntimeError(f"{command} did not start:\n{(directory / 'log').read_text()}")
            yield Server(psutil.Process(process.pid), port, time.monotonic() - began)
        finally:
            process.terminate()


def _responds(port: int) -> bool:
    with contextlib.suppress(dns.exception.Timeout):
        dns.query.udp(dns.message.make_query(ZONE, "SOA"), "127.0.0.1", 0.02, port)
        return True
    return False


def _cpu_clock(pid: int) -> int:
    clock = ctypes.c_int()
    if ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise RuntimeError(f"process {pid} is gone")
    return clock.value
