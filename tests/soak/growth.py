"""Finds leaks by measuring a process's memory, descriptors and mapped segments before and after a series of faults."""

import contextlib
import os
import time
from pathlib import Path
from typing import NamedTuple

from tests.rig.appliance import TIMEOUT
from tests.soak.daemon import is_alive
from tests.soak.upstreams import STREAM_HOST

_POOLED = 64 + 100  # a worker's idle sockets for its upstreams, and those of the queries under way
_CONNECTED = 2 * 16  # the most connections that a worker has to the upstreams over TLS and HTTPS
# Descriptors allowed for a connection to the firewall's process or to etcd, which may have been down at the first
# measurement.
_LINK = 2
_SAMPLES = 10


class Holding(NamedTuple):
    memory: int  # KiB of anonymous memory, including swap and pages that are still shared since the fork
    descriptors: int  # not counting a worker's sockets and connections for upstreams
    segments: int  # the number of mappings of segment files


def _protocol(link):
    """Return a descriptor's protocol, or None if it is no socket. /proc/net/udp would omit the unbound sockets."""
    try:
        return os.getxattr(link, "system.sockprotoname")
    except OSError:
        return None


def _holding(process):
    folder = Path(f"/proc/{process.pid}")
    status = dict(line.split(":", 1) for line in (folder / "status").read_text().splitlines())
    connected = [each.fd for each in process.net_connections("tcp4") if each.raddr[:1] == (STREAM_HOST,)][:_CONNECTED]
    protocols = [_protocol(link) for link in (folder / "fd").iterdir() if int(link.name) not in connected]
    pooled = min(protocols.count(b"UDP\0"), _POOLED) if "worker" in status["Name"] else 0
    memory = sum(int(status[field].split()[0]) for field in ("RssAnon", "VmSwap"))
    return Holding(memory, len(protocols) - pooled, (folder / "maps").read_text().count(".segment"))


def _least(process, enough):
    """Return the minimum of each figure over several samples, since connections and generations come and go."""
    samples, deadline = [], time.monotonic() + TIMEOUT
    while True:
        samples.append(_holding(process))
        least = Holding(*map(min, zip(*samples, strict=True)))
        if len(samples) >= _SAMPLES and (enough(least) or time.monotonic() > deadline):
            return least
        time.sleep(0.01)


@contextlib.contextmanager
def watching(processes, allowance, report):
    """Add a complaint to the report for each process that grows during the block.

    Memory may grow by `allowance` KiB.
    """
    before = {name: _least(process, lambda _: True) for name, process in processes.items()}
    began = time.monotonic()
    yield
    for name, process in processes.items():
        assert is_alive(process), f"the {name} has not lived through faults that should not end it"
        memory, descriptors, segments = before[name]
        limit = Holding(memory + allowance, descriptors + _LINK, segments)

        def is_within(holding, limit=limit):
            return all(held <= most for held, most in zip(holding, limit, strict=True))

        after = _least(process, is_within)
        report.holdings.append((name, time.monotonic() - began, before[name], after))
        if not is_within(after):
            report.complaints.append(f"the {name} has grown from {before[name]} to {after}")
