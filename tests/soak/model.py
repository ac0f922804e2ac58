"""The data that the daemon is given, and the answers that it must therefore give.

The model reads and writes packets without any of the product's code.
"""

import itertools
import socket
import struct
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from tests.soak.neighbours import HEALTHY
from tests.soak.upstreams import TTL, address_for

A, PTR = 1, 12
SERVFAIL, NXDOMAIN = 2, 3
FORWARDED = {"cached", "missed", "absent", "firewall", "tls", "https"}
STORED_ZONE = "10.2.0.0/24"

_DEAD = "127.0.0.4"
_BLOCKED = 16_000  # enough for a build in a process of its own
_HOSTS = 500
# Names to cycle through for each of the three transports. Together they are several times what the cache holds, but few
# enough that the firewall's process, which remembers every name, has soon seen them all.
_MISSED = 1400
_UPSTREAM_SECONDS = 10

_SECTIONS = """
[hosts]
sources = ["hosts"]
ttl = 300
[[zone]]
name = "soak.test"
[[blocklist]]
source = "list"
[[route]]
names = ["cdn.soak.test"]
source = "routes"
default = "0"
pops = {{ 0 = ["192.0.2.0"], 1 = ["192.0.2.1"] }}
[[reverse_zone]]
cidr = "10.1.0.0/16"
pattern = "{{4}}-{{3}}.pool.test"
[cache]
size = "256KiB"
stale_ttl = 0
[[ipset]]
table = "inet soak"
ipv4 = "vpn"
domains = ["vpn.test"]
[health]
interval = "300ms"
timeout = "10s"
failures_before_down = 2
[rate_limit]
responses_per_second = 5
slip = 1
[admin]
listen = "127.0.0.1:{admin}"
"""


class Reply(NamedTuple):
    rcode: int
    records: list[tuple[int, bytes]]  # the TTL and data of each answer
    wire: bytes


class Question(NamedTuple):
    job: str
    wire: bytes  # the query, without its id
    is_right: Callable[[Reply], bool]

    def verdict(self, wire):
        """Judge a reply as "right", "wrong" or "failed".

        "failed" is a SERVFAIL for a forwarded name, which a worker sends when it could not ask its upstream.
        """
        at = self.wire.index(0, 10) + 7
        if wire[12:at] != self.wire[10 : at - 2] or wire[2] & 0x82 != 0x80:
            return "wrong"
        records, asked_type = [], wire[at - 4 : at - 2]
        for _ in range(int.from_bytes(wire[6:8])):
            pointer, rtype, ttl, size = struct.unpack_from(">H2s2xIH", wire, at)
            if pointer != 0xC00C or rtype != asked_type:
                return "wrong"
            at += 12 + size
            records.append((ttl, wire[at - size : at]))
        reply = Reply(wire[3] & 0xF, records, wire)
        if reply.rcode == SERVFAIL and self.job in FORWARDED:
            return "failed"
        return "right" if self.is_right(reply) else "wrong"


@dataclass
class Register:
    """A name whose answer the writer keeps changing. Each version has an answer of its own."""

    kind: str
    number: int
    tried: int = 0
    stored: int = 0  # the last version that was acknowledged
    served: int = 0  # the last version that the daemon reported all its workers to be serving

    @property
    def name(self):
        if self.kind == "override":
            return f"{self.number}.0.2.10.in-addr.arpa"
        return f"{self.kind}{self.number}.{'soak' if self.kind == 'host' else 'ads'}.test"

    def value(self, version):
        if self.kind == "override":
            return f"v{version}.n{self.number}.test"
        return f"10.{100 + self.number}.{version >> 8 & 255}.{version & 255}"

    def question(self, oldest):
        rtype, encode = (PTR, wire_name) if self.kind == "override" else (A, socket.inet_aton)

        def is_right(reply):
            data = [data for _, data in reply.records]
            return any(data == [encode(self.value(version))] for version in range(oldest, self.tried + 1))

        return Question("changed", _query(self.name, rtype), is_right)


def wire_name(name):
    return b"".join(bytes([len(label)]) + label for label in name.encode().split(b".")) + b"\0"


def _query(name, rtype=A, option=b""):
    edns = struct.pack(">xHHIH", 41, 1232, 0, len(option)) + option if option else b""
    return struct.pack(">5H", 0x0100, 1, 0, 0, bool(option)) + wire_name(name) + struct.pack(">HH", rtype, 1) + edns


def _exactly(ttl, data):
    return lambda reply: reply[:2] == (0, [(ttl, data)])


class Model:
    def __init__(self):
        self.registers = [Register(kind, number) for number in range(8) for kind in ("host", "rule", "override")]
        self.list = Register("list", 0)
        self.health_is_known = False  # the daemon forgets the results of health checks when it restarts
        self.first_places = Counter()
        self._serial_numbers, self._misses = itertools.count(), defaultdict(itertools.count)
        self._sections = ""  # of the configuration, except for forwarding
        self.jobs = [
            *(self._blocked, self._host, self._weighted, self._subnet, self._pattern, self._changed),
            *(self._cached, self._missed, self._absent, self._firewall, self._over_tls, self._over_https),
        ]

    def install(self, daemon, health_port, upstreams, more):
        weights = zip((*HEALTHY, _DEAD), (3, 1, 4), strict=True)
        lines = [f"{host} lb.soak.test # +etcdhosts weight={share} hc=tcp:{health_port}" for host, share in weights]
        lines += [f"10.3.{number >> 8}.{number & 255} h{number}.soak.test" for number in range(_HOSTS)]
        daemon.write("hosts", "\n".join(lines))
        daemon.write("routes", "".join(f"10.{number}.0.0/16 1\n" for number in range(1, 256, 2)))
        daemon.write("list", self.list_text(0))
        self._sections = _SECTIONS.format(admin=daemon.admin_port) + more
        self.forward_to(daemon, upstreams)

    def forward_to(self, daemon, upstreams):
        """Write the daemon's configuration with these upstreams."""
        daemon.configure(upstreams.section(_UPSTREAM_SECONDS) + self._sections, server='trusted = ["127.0.0.1/32"]')

    def list_text(self, version):
        names = "".join(f"0.0.0.0 b{number}.ads.test\n" for number in range(_BLOCKED))
        return f"{names}{self.list.value(version)} {self.list.name}\n"

    def new_firewall_question(self):
        """Return a question for a new name, and the address that answering it must add to the firewall's set."""
        name = f"new{next(self._serial_numbers)}.vpn.test"
        return self._forwarded("firewall", name), socket.inet_ntoa(address_for(wire_name(name)))

    def _blocked(self, number):
        return Question("blocked", _query(f"b{number % _BLOCKED}.ads.test"), _exactly(60, bytes(4)))

    def _host(self, number):
        number %= _HOSTS
        return Question("host", _query(f"h{number}.soak.test"), _exactly(300, b"\x0a\x03" + number.to_bytes(2)))

    def _weighted(self, _):
        known = self.health_is_known

        def is_right(reply):
            addresses = [socket.inet_ntoa(data) for _, data in reply.records]
            if known and self.health_is_known:
                self.first_places.update(addresses[:1])
            elif _DEAD in addresses:
                addresses.remove(_DEAD)
            return sorted(addresses) == list(HEALTHY)

        return Question("weighted", _query("lb.soak.test"), is_right)

    def _subnet(self, number):
        second, third = 1 + number % 254, number >> 8 & 255
        asked, echoed = (struct.pack(">HHH5B", 8, 7, 1, 24, scope, 10, second, third) for scope in (0, 16))
        has_pop = _exactly(60, bytes([192, 0, 2, second % 2]))
        query = _query("cdn.soak.test", option=asked)
        return Question("subnet", query, lambda reply: has_pop(reply) and reply.wire.endswith(echoed))

    def _pattern(self, number):
        third, fourth = number.to_bytes(4)[2:]
        query = _query(f"{fourth}.{third}.1.10.in-addr.arpa", PTR)
        return Question("pattern", query, _exactly(3600, wire_name(f"{fourth}-{third}.pool.test")))

    def _changed(self, number):
        register = [*self.registers, self.list][number % (len(self.registers) + 1)]
        return register.question(register.served)

    def _cached(self, number):
        name, sent = f"hot{number % 50}.test", time.monotonic()

        def is_right(reply):
            """Check the address, and that the TTL has counted down since the upstream gave it."""
            if len(reply.records) != 1:
                return False
            (ttl, data), now = reply.records[0], time.monotonic()
            age = (now - int.from_bytes(data[2:])) % 2**16
            least, most = TTL - age - 1, min(TTL, TTL - age + (now - sent) + _UPSTREAM_SECONDS + 2)
            return data[:2] == address_for(wire_name(name))[2:] and least <= ttl <= most

        return Question("cached", _query(name), is_right)

    def _missed(self, _):
        return self._uncached("missed", "test")

    def _absent(self, _):
        query = _query(f"absent{next(self._serial_numbers)}.test")
        return Question("absent", query, lambda reply: reply[:2] == (NXDOMAIN, []))

    def _firewall(self, number):
        return self._forwarded("firewall", f"v{number % 50}.vpn.test")

    def _over_tls(self, _):
        return self._uncached("tls", "tls.test")

    def _over_https(self, _):
        return self._uncached("https", "doh.test")

    def _uncached(self, job, domain):
        return self._forwarded(job, f"cold{next(self._misses[job]) % _MISSED}.{domain}")

    def _forwarded(self, job, name):
        address = address_for(wire_name(name))
        return Question(
            job, _query(name), lambda reply: [(ttl <= TTL, data) for ttl, data in reply.records] == [(True, address)]
        )
