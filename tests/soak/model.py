"""The data that the daemon is given, and the answers that it must therefore give.

The model reads and writes packets without any of the product's code.
"""

import functools
import itertools
import json
import socket
import struct
import time
from collections import Counter, defaultdict

from tests.rig.keys import key_sections
from tests.soak import groups, places, signatures
from tests.soak.history import History
from tests.soak.neighbours import HEALTHY
from tests.soak.questions import (
    PTR,
    TTL,
    TXT,
    Question,
    address_for,
    is_absent,
    is_blocked,
    is_forwarded,
    query_for,
    subnet_option,
    wire_name,
)
from tests.soak.registers import COPIED_ZONE, DRAINABLE, Copy, Drain, Geofeed, Record, Register
from tests.soak.updates import KEY

STORED_ZONE = "10.2.0.0/24"

_DEAD = "127.0.0.4"
_BLOCKED = 16_000  # enough for a build in a process of its own
_HOSTS = 500
# Names to cycle through for each of the three transports. Together they are several times what the cache holds, but few
# enough that the firewall's process, which remembers every name, has soon seen them all.
_MISSED = 1400
_UPSTREAM_SECONDS = 10
_IDENTITY = b"soak1"
_CHAOS, _NSID = 3, 3

_SECTIONS = """
[hosts]
sources = ["hosts"]
ttl = 300
[[zone]]
name = "soak.test"
sign = true
[[zone.update]]
key = "{key}"
names = ["*.soak.test"]
types = ["TXT"]
[[zone]]
name = "{copied}"
primaries = ["{primary}"]
[[blocklist]]
name = "list"
source = "list"
[[route]]
names = ["cdn.soak.test"]
source = "routes"
default = "0"
pops = {{ 0 = ["192.0.2.0"], 1 = ["192.0.2.1"] }}
[[route]]
names = ["drain0.soak.test"]
source = "all-near"
default = "near"
fallback = {{ near = "far" }}
pops = {{ near = {near}, far = {far} }}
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


def _exactly(ttl, data):
    return lambda reply: reply[:2] == (0, [(ttl, data)])


class Model:
    def __init__(self, rate):
        self.list, self.geofeed = Register("list"), Geofeed("geofeed")
        self.drain, self.copy = Drain("drain"), Copy("secondary")
        self.turns = []  # the order in which the writer changes the registers that are not files
        for number in range(4):
            self.turns += [Record("override", number), Register("host", number), Record("update", number), self.drain]
            self.turns += [Record("record", number), Register("rule", number), self.copy]
        self._changing = [*self.turns, self.list, self.geofeed]
        self.registers = list({each.name: each for each in self._changing}.values())
        self.places, self.signatures, self.history = places.Places(), signatures.Signatures(), History(rate)
        self.health_is_known = False  # the daemon forgets the results of health checks when it restarts
        self.first_places = Counter()
        self._serial_numbers, self._misses = itertools.count(), defaultdict(itertools.count)
        self._sections = ""  # of the configuration, except for forwarding
        self.jobs = [
            *(self._blocked, self._host, self._weighted, self._subnet, self._pattern, self._changed),
            *(self._cached, self._missed, self._absent, self._firewall, self._over_tls, self._over_https),
            *(self.places.placed, self.places.aliased, self._identity, self._copied),
            *(self._signed, self._signed_change, self.signatures.denied),
        ]

    def question(self, client, chance):
        """Return a random question, which knows the right answer for this client."""
        own = (functools.partial(job, client) for job in (groups.listed, self.history.marked))
        return chance.choice([*self.jobs, *own])(chance.getrandbits(24))

    def install(self, daemon, health_port, upstreams, primary, more):
        weights = zip((*HEALTHY, _DEAD), (3, 1, 4), strict=True)
        lines = [f"{host} lb.soak.test # +etcdhosts weight={share} hc=tcp:{health_port}" for host, share in weights]
        lines += [f"10.3.{number >> 8}.{number & 255} h{number}.soak.test" for number in range(_HOSTS)]
        daemon.write("hosts", "\n".join(lines))
        daemon.write("routes", "".join(f"10.{number}.0.0/16 1\n" for number in range(1, 256, 2)))
        daemon.write("list", self.list_text(0))
        daemon.write("all-near", "0.0.0.0/0 near")
        daemon.write("geofeed", self.geofeed.value(0))
        self.places.install(daemon)
        own = _SECTIONS.format(admin=daemon.admin_port, key=KEY, copied=COPIED_ZONE, primary=primary, **DRAINABLE)
        own += groups.install(daemon) + self.history.install(daemon) + signatures.SECTION
        self._sections = own + places.SECTION + key_sections(daemon, KEY) + more
        self.forward_to(daemon, upstreams)

    def forward_to(self, daemon, upstreams):
        """Write the daemon's configuration with these upstreams."""
        server = f'trusted = {json.dumps(groups.TRUSTED)}\nidentity = "{_IDENTITY.decode()}"'
        daemon.configure(upstreams.section(_UPSTREAM_SECONDS) + self._sections, server=server)

    def list_text(self, version):
        names = "".join(f"0.0.0.0 b{number}.ads.test\n" for number in range(_BLOCKED))
        return f"{names}{self.list.value(version)} {self.list.name}\n"

    def new_firewall_question(self):
        """Return a question for a new name, and the address that answering it must add to the firewall's set."""
        name = f"new{next(self._serial_numbers)}.vpn.test"
        return self._forwarded("firewall", name), socket.inet_ntoa(address_for(wire_name(name)))

    def _blocked(self, number):
        return Question("blocked", query_for(f"b{number % _BLOCKED}.ads.test"), is_blocked)

    def _host(self, number):
        number %= _HOSTS
        return Question("host", query_for(f"h{number}.soak.test"), _exactly(300, b"\x0a\x03" + number.to_bytes(2)))

    def _weighted(self, _):
        known = self.health_is_known

        def is_right(reply):
            addresses = reply.addresses
            if known and self.health_is_known:
                self.first_places.update(addresses[:1])
            elif _DEAD in addresses:
                addresses.remove(_DEAD)
            return sorted(addresses) == list(HEALTHY)

        return Question("weighted", query_for("lb.soak.test"), is_right)

    def _subnet(self, number):
        second, third = 1 + number % 254, number >> 8 & 255
        asked, echoed = (subnet_option(f"10.{second}.{third}.0", scope) for scope in (0, 16))
        has_pop = _exactly(60, bytes([192, 0, 2, second % 2]))
        query = query_for("cdn.soak.test", option=asked)
        return Question("subnet", query, lambda reply: has_pop(reply) and reply.wire.endswith(echoed))

    def _pattern(self, number):
        third, fourth = number.to_bytes(4)[2:]
        query = query_for(f"{fourth}.{third}.1.10.in-addr.arpa", PTR)
        return Question("pattern", query, _exactly(3600, wire_name(f"{fourth}-{third}.pool.test")))

    def _changed(self, number):
        register = self._changing[number % len(self._changing)]
        return register.question(register.served)

    def _signed(self, number):
        """Ask with DO for a host, a weighted name, or a route by subnet or by place."""
        jobs = self._host, self._weighted, self._subnet, self.places.placed, self.places.aliased
        return self.signatures.signed(jobs[number % len(jobs)](number >> 3), number)

    def _signed_change(self, number):
        registers = [each for each in self._changing if each.is_signed]
        register = registers[(number >> 3) % len(registers)]
        return self.signatures.signed(register.question(register.served), number)

    def _copied(self, number):
        """Ask for the secondary zone's serial, or for the record that a transfer which is cut off lacks."""
        if number % 2:
            return Question("copied", query_for(f"last.{COPIED_ZONE}"), _exactly(60, bytes([192, 0, 2, 99])))
        return self.copy.serial_question(self.copy.served)._replace(job="copied")

    def _identity(self, _):
        has_text = _exactly(0, bytes([len(_IDENTITY)]) + _IDENTITY)
        asked, given = (struct.pack(">HH", _NSID, len(text)) + text for text in (b"", _IDENTITY))
        query = query_for("id.server", TXT, asked, _CHAOS)
        return Question("identity", query, lambda reply: has_text(reply) and reply.wire.endswith(given))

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

        return Question("cached", query_for(name), is_right)

    def _missed(self, _):
        return self._uncached("missed", "test")

    def _absent(self, _):
        return Question("absent", query_for(f"absent{next(self._serial_numbers)}.test"), is_absent)

    def _firewall(self, number):
        return self._forwarded("firewall", f"v{number % 50}.vpn.test")

    def _over_tls(self, _):
        return self._uncached("tls", "tls.test")

    def _over_https(self, _):
        return self._uncached("https", "doh.test")

    def _uncached(self, job, domain):
        return self._forwarded(job, f"cold{next(self._misses[job]) % _MISSED}.{domain}")

    def _forwarded(self, job, name):
        return Question(job, query_for(name), is_forwarded(name))
