"""Reads what server=, local=, address= and rev-server= say about each domain, and works out each domain's rule.

For a query, dnsmasq goes from the longest matching domain to shorter ones until one has something for it: an address of
the asked family, `#` for the general servers, servers of its own, or the word that it is local, in that order. In
shardns the longest domain alone decides, so each domain's rule includes what dnsmasq would have found above it.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from appliance.config.values import DomainName, ListenAddress
from appliance.convert.conversion import Conversion, Place
from appliance.convert.dnsmasq.options import Option, Options
from appliance.convert.forward_rules import Rule, enclosing
from appliance.convert.reverse_domains import reverse_domains
from appliance.errors import quoted
from appliance.sources.domain_names import parse_address
from shm.primitives.wire_names import MAX_WIRE, ROOT, WILDCARD_LABEL, address_text, is_address

PLAIN_NAMES = b""  # the key of the domain `//`, which stands for the names without a dot
_NULL_ADDRESSES = {4: "0.0.0.0", 6: "::"}


class _Key(NamedTuple):
    name: bytes
    is_ending: bool = False


@dataclass(slots=True)
class Domain:
    places: list[Place] = field(default_factory=list)
    address_place: Place | None = None  # the first line that gives it an address
    addresses: dict[str, None] = field(default_factory=dict)
    servers: dict[str, None] = field(default_factory=dict)
    has_null_addresses: bool = False  # address=/x/#
    has_general_servers: bool = False  # server=/x/#
    is_local: bool = False

    def addresses_of(self, version: int) -> list[str]:
        given = [address for address in self.addresses if (":" in address) == (version == 6)]
        return given or ([_NULL_ADDRESSES[version]] if self.has_null_addresses else [])

    @property
    def ends_search(self) -> bool:
        """Whether it has something for every type of query."""
        return self.has_general_servers or bool(self.servers) or self.is_local


class Domains:
    def __init__(self, options: Options, conversion: Conversion) -> None:
        self.table: defaultdict[bytes, Domain] = defaultdict(Domain)
        self._endings: defaultdict[bytes, Domain] = defaultdict(Domain)  # those written like `*x.example`
        self._conversion = conversion
        for option in options.take("server", "local", "address", "rev-server", "domain", "domain-suffix"):
            with conversion.attempt(option.place):
                self._add(option)
        for key, domain in self._endings.items():
            self.table.setdefault(key, domain)  # dnsmasq prefers the domain without the star, if it has both

    def searched(self, domain: bytes) -> list[Domain]:
        """Return the domains that dnsmasq may consult for a name in this one, in its order."""
        found = []
        for above in enclosing(domain):
            if above in self.table:
                found.append(self.table[above])
                if found[-1].ends_search:
                    break
        return found

    def rule(self, domain: bytes) -> Rule:
        searched = self.searched(domain)
        addresses = tuple(
            address
            for version in (4, 6)
            for address in next(filter(None, (each.addresses_of(version) for each in searched)), [])
        )
        last = searched[-1] if searched else Domain()
        is_general = last.has_general_servers or (last is self.table.get(ROOT) and bool(last.servers))
        return Rule(None if is_general or not last.ends_search else tuple(last.servers), addresses)

    def _add(self, option: Option) -> None:
        if option.name == "rev-server":
            network, *server = option.fields
            self._add_servers(option.place, _reverse_keys(network), ",".join(server))
        elif option.name.startswith("domain"):
            if len(fields := option.fields) == 3 and fields[2] == "local":
                self._add_servers(option.place, [self._key(option.place, fields[0]), *_reverse_keys(fields[1])], "")
        else:
            names, target = split_domains(option.value)
            if "#" in names[:-1]:
                how = "dnsmasq takes a # before another domain to mean // as well, which is the names without a dot"
                self._conversion.differs(option.place, how)
            keys = []
            for name in names:
                with self._conversion.attempt(option.place):  # one bad name does not cost the others of its line
                    keys.append(self._key(option.place, name))
            if option.name == "address" and target:
                self._add_address(option.place, keys, target)
            else:
                self._add_servers(option.place, keys, target)

    def _add_address(self, place: Place, keys: list[_Key], target: str) -> None:
        address = None if target == "#" else address_text(parse_address(target))
        for domain in self._entries(place, keys):
            domain.address_place = domain.address_place or place
            if address:
                domain.addresses[address] = None
            else:
                domain.has_null_addresses = True

    def _add_servers(self, place: Place, keys: list[_Key], target: str) -> None:
        server = self._upstream(place, target) if target not in ("", "#") else None
        for domain in self._entries(place, keys):
            if server:
                domain.servers[server] = None
            elif target:
                domain.has_general_servers = True
            else:
                domain.is_local = True

    def _entries(self, place: Place, keys: list[_Key]) -> list[Domain]:
        entries = [(self._endings if key.is_ending else self.table)[key.name] for key in keys]
        for entry in entries:
            entry.places.append(place)
        return entries

    def _upstream(self, place: Place, target: str) -> str:
        server, at, _ = target.partition("@")
        host, _, port = (part.strip() for part in server.partition("#"))
        if not is_address(host):
            raise ValueError(f"an upstream over UDP needs an IP address, and {quoted(host)} is none")
        upstream = str(ListenAddress(f"[{host}]:{port or 53}"))
        if at:
            self._conversion.differs(place, "the routing table chooses the source address and interface of queries")
        return upstream

    def _key(self, place: Place, text: str) -> _Key:
        if text in ("", "#", "*"):
            return _Key(ROOT if text else PLAIN_NAMES)
        name = bytes(DomainName(text.removeprefix("*").lstrip(".") or "."))
        if text.startswith("*.") and name != ROOT:
            if len(WILDCARD_LABEL + name) > MAX_WIRE:
                raise ValueError(f"{quoted(text)} is too long to have names below it")
            return _Key(WILDCARD_LABEL + name)
        if text.startswith("*"):
            how = f"{quoted(text)} covers that domain and the names below it, but no longer label that ends like it"
            self._conversion.differs(place, how)
        return _Key(name, is_ending=text.startswith("*"))


def _reverse_keys(network: str) -> list[_Key]:
    return [_Key(name) for name in reverse_domains(network)]


def split_domains(value: str) -> tuple[list[str], str]:
    """Split a value such as `/a.example/b.example/192.0.2.1` into its domains and what follows them.

    A value without domains is for `#`, which is every name.
    """
    if not value.startswith("/"):
        return ["#"], value
    *domains, rest = (part.strip(" ") for part in value[1:].split("/"))
    if not domains:
        raise ValueError("its domain has no closing slash")
    return domains, rest
