"""The loads of the benchmark: what is asked, and how each server that can answer it is set up."""

import json
import random
import socket
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from perf.loads.names import Names
from perf.loads.questions import Question
from perf.loads.tables import Model, Rule, prefix_text, subnets_in, write_rules
from perf.loads.upstreams import Command, Upstream, over_tls, over_udp
from perf.rig import servers

FRESH_LABEL = "r-----"

_ASKED = 200_000  # different questions, which is more than a round has time for
_HOSTS = 100_000
_POOLS = 1000
_CACHED = 50_000
_DISTANCE = 0.02  # the seconds that a distant upstream takes
_CROWDED, _SPARSE = ("-q", "2000"), ("-Q", "1000")  # 2,000 queries in flight, and 1,000 queries a second
_GDNSD_POPS = 250  # gdnsd accepts at most 254
_GDNSD_RESERVED = (b"\x20\x01\0\0", b"\x20\x02")  # gdnsd maps Teredo and 6to4 to IPv4, and refuses rules for them


class Load(NamedTuple):
    sections: str  # the sections of shardns's configuration
    peers: dict[str, Command]
    questions: Callable[[], list[Question]]
    warming: Sequence[Question] = ()  # asked before measuring, to fill the cache
    fresh: bool = False  # whether each round is to put a label of its own in place of FRESH_LABEL
    options: Sequence[str] = ()
    upstream: Command | None = None


def _address(number: int) -> str:
    return socket.inet_ntoa((10 << 24 | number).to_bytes(4))


def _only(*records: str) -> Callable[[], set[str]]:
    return partial(set, records)


def _authorities(records: str) -> dict[str, Command]:
    kinds = {"gdnsd": servers.gdnsd, "Knot": servers.knot, "NSD": servers.nsd}
    return {title: partial(kind, records=records) for title, kind in kinds.items()}


class Loads:
    def __init__(self, scratch: Path, blocked: int, rules: list[Rule]) -> None:
        self._scratch, self._blocked, self._names = scratch, blocked, Names(scratch)
        usable = (rule for rule in rules if not rule[0].startswith(_GDNSD_RESERVED))
        self._rules = [(first, length, str(int(pop) % _GDNSD_POPS)) for first, length, pop in usable]

    def _file(self, name: str, text: str) -> Path:
        (self._scratch / name).write_text(text)
        return self._scratch / name

    @cached_property
    def blocked(self) -> Load:
        def written(name: str, form: str) -> Path:
            return self._names.write(self._scratch / name, self._blocked, form)

        plain, zones = written("blocked", "{}"), written("blocked.unbound", 'local-zone: "{}" always_null')
        spoof = (
            f'names = newDNSNameSet()\nfor name in io.lines("{plain}") do names:add(newDNSName(name)) end\n'
            'addAction(QNameSetRule(names), SpoofAction("0.0.0.0"))'
        )
        peers = _authorities(plain.read_text().replace("\n", ". A 0.0.0.0\n")) | {
            "dnsdist": partial(servers.dnsdist, statements=spoof),
            "Unbound": partial(servers.unbound, settings=f"include: {zones}"),
            "dnsmasq": partial(servers.dnsmasq, directives=f"conf-file={written('blocked.dnsmasq', 'address=/{}/#')}"),
        }
        asked = self._names.take(min(_ASKED, self._blocked), max(self._blocked // _ASKED, 1))
        questions = [Question(name, _only("0.0.0.0")) for name in asked]
        return Load(f'[[blocklist]]\nsource = "{plain}"\n', peers, lambda: questions)

    @cached_property
    def hosts(self) -> Load:
        hosts = {f"h{name}": _address(number) for number, name in enumerate(self._names.take(_HOSTS))}
        file = self._file("hosts", "".join(f"{address} {name}\n" for name, address in hosts.items()))
        data = "".join(f'local-data: "{name} A {address}"\n' for name, address in hosts.items())
        peers = _authorities("".join(f"{name}. A {address}\n" for name, address in hosts.items())) | {
            "Unbound": partial(servers.unbound, settings=data),
            "dnsmasq": partial(servers.dnsmasq, directives=f"addn-hosts={file}"),
        }
        questions = [Question(name, _only(address)) for name, address in hosts.items()]
        random.Random(1).shuffle(questions)
        return Load(f'[hosts]\nsources = ["{file}"]\n', peers, lambda: questions)

    @cached_property
    def weighted(self) -> Load:
        pools = {f"pool{n}": {_address(4 * n + weight): weight for weight in (1, 2, 3)} for n in range(_POOLS)}
        lines = (
            f"{each} {name}.test # +etcdhosts weight={pool[each]}\n" for name, pool in pools.items() for each in pool
        )
        resources = "".join(
            f"{name} => {{ {' '.join(f'w{weight} => [ {each}, {weight} ]' for each, weight in pool.items())} }}\n"
            for name, pool in pools.items()
        )
        gdnsd = partial(
            servers.gdnsd,
            records="".join(f"{name} DYNA weighted!{name}\n" for name in pools),
            plugins=f"plugins => {{ weighted => {{ multi => true\n{resources} }} }}",
        )
        questions = [Question(f"{name}.test", _only(*pool)) for name, pool in pools.items()]
        return Load(
            f'[hosts]\nsources = ["{self._file("pools", "".join(lines))}"]\n', {"gdnsd": gdnsd}, lambda: questions
        )

    @cached_property
    def subnet(self) -> Load:
        pops, model = {str(pop): _address(pop) for pop in range(_GDNSD_POPS + 1)}, Model(self._rules)
        default = str(_GDNSD_POPS)
        nets = self._file("nets", "".join(f"{prefix_text(rule)} => [ {rule[2]} ]\n" for rule in self._rules))
        geoip = (
            f'plugins => {{ geoip => {{\nmaps => {{ m => {{ nets => "{nets}"\n'
            f"datacenters => [ {' '.join(reversed(pops))} ] }} }}\nresources => {{ cdn => {{ map => m\n"
            f"dcmap => {{ {' '.join(f'{pop} => {address}' for pop, address in pops.items())} }} }} }} }} }}"
        )
        sections = (
            f'[[route]]\nnames = ["cdn.test"]\nsource = "{write_rules(self._scratch / "table", self._rules)}"\n'
            f'default = "{default}"\n[route.pops]\n' + "".join(f"{pop} = {json.dumps([pops[pop]])}\n" for pop in pops)
        )

        def right(subnet: bytes) -> set[str]:
            return {pops[model.pop_of(subnet) or default]}

        questions = [Question("cdn.test", partial(right, each), "A", each) for each in subnets_in(self._rules, _ASKED)]
        gdnsd = partial(servers.gdnsd, records="cdn DYNA geoip!cdn\n", plugins=geoip)
        return Load(sections, {"gdnsd": gdnsd}, lambda: questions)

    @cached_property
    def pattern(self) -> Load:
        settings = ("id: m", "type: reverse", "prefix: host-", "origin: test", "network: 10.0.0.0/8")
        module = "mod-synthrecord:\n  - " + "\n    ".join(settings) + "\n"
        zone = "zone:\n  - domain: 10.in-addr.arpa\n    module: mod-synthrecord/m\n"
        addresses = (_address(number).split(".") for number in random.Random(1).sample(range(2**24), _ASKED))
        questions = [
            Question(".".join(octets[::-1]) + ".in-addr.arpa", _only(f"host-{'-'.join(octets)}.test."), "PTR")
            for octets in addresses
        ]
        sections = '[[reverse_zone]]\ncidr = "10.0.0.0/8"\npattern = "host-{ip}.test."\n'
        return Load(sections, {"Knot": partial(servers.knot, records="", sections=module + zone)}, lambda: questions)

    @cached_property
    def hit(self) -> Load:
        upstream = over_udp()
        questions = [Question(f"c{name}", _only("192.0.2.1")) for name in self._names.take(_CACHED)]
        return Load(upstream.sections, upstream.peers, lambda: questions, questions, upstream=upstream.command)

    def _missing(self, upstream: Upstream, percent: int = 100, options: Sequence[str] = ()) -> Load:
        """A load in which this share of the names has never been asked for. The rest, at random, are in the cache."""
        right, chance = _only("192.0.2.1"), random.Random(1)
        cached = self.hit.warming if percent < 100 else ()
        questions = [
            Question(f"{FRESH_LABEL}.{name}", right) if chance.randrange(100) < percent else chance.choice(cached)
            for name in self._names.take(_ASKED)
        ]
        options = ("-n", "1", *options)
        # A slow load would spend its rounds touching each page of an empty cache for the first time.
        warming = self.hit.warming if "-Q" in options else cached
        return Load(upstream.sections, upstream.peers, lambda: questions, warming, True, options, upstream.command)

    miss = property(lambda self: self._missing(over_udp()))
    miss20 = property(lambda self: self._missing(over_udp(), 20))
    miss10 = property(lambda self: self._missing(over_udp(), 10))
    sparse = property(lambda self: self._missing(over_udp(), 100, _SPARSE))
    far = property(lambda self: self._missing(over_udp(_DISTANCE), 100, _CROWDED))
    far20 = property(lambda self: self._missing(over_udp(_DISTANCE), 20, _CROWDED))
    far10 = property(lambda self: self._missing(over_udp(_DISTANCE), 10, _CROWDED))
    farsparse = property(lambda self: self._missing(over_udp(_DISTANCE), 100, _SPARSE))
    tls = property(lambda self: self._missing(over_tls(self._scratch, https=False)))
    https = property(lambda self: self._missing(over_tls(self._scratch, https=True)))

    @cached_property
    def mix(self) -> Load:
        """A mixture of the other loads. It has no peers, since none can answer all of it."""
        shares = ((self.hit, 50), (self.blocked, 20), (self.hosts, 15), (self.subnet, 10), (self.pattern, 5))
        chance = random.Random(1)
        questions = [
            question._replace(edns=True)
            for load, share in shares
            for question in chance.choices(load.questions(), k=_ASKED * share // 100)
        ]
        chance.shuffle(questions)
        # In 10.0.0.0/15 the hosts' own names take precedence over the pattern's, so leave those PTR questions out.
        questions = [each for each in questions if each.type != "PTR" or each.name.split(".")[2] not in ("0", "1")]
        sections = "".join(load.sections for load, _ in shares)
        return self.hit._replace(sections=sections, peers={}, questions=lambda: questions)

    @cached_property
    def tcp(self) -> Load:
        peers = {title: self.hosts.peers[title] for title in ("gdnsd", "Knot", "NSD")}
        return self.hosts._replace(peers=peers, options=("-m", "tcp", "-c", "8"))


TITLES = {
    "blocked": "Blocked",
    "hosts": "Hosts",
    "weighted": "Weighted hosts",
    "subnet": "Client subnet",
    "pattern": "Pattern PTR",
    "hit": "Cache hit",
    "mix": "Mix, with EDNS",
    "tcp": "Hosts over TCP",
}
MISS_TITLES = {
    "miss": "All misses",
    "miss20": "20% misses",
    "miss10": "10% misses",
    "sparse": "1,000 misses a second",
    "far": "All misses, distant",
    "far20": "20% misses, distant",
    "far10": "10% misses, distant",
    "farsparse": "1,000 a second, distant",
    "tls": "Misses over TLS",
    "https": "Misses over HTTPS",
}
