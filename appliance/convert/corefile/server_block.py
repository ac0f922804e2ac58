"""A server block: the zones that it is for, and where it listens."""

import re
from pathlib import Path
from typing import NamedTuple

from appliance.config.values import DomainName, ListenAddress
from appliance.convert.conversion import Conversion
from appliance.convert.corefile.caddyfile import Directive
from appliance.convert.machine import LOOPBACK, Address, Interfaces, absolute, addresses_of
from appliance.convert.reverse_domains import reverse_domains
from appliance.errors import quoted
from shm.primitives.wire_names import is_address, suffixes

_MAX_LISTEN = 256
_KEY = re.compile(r"(?:dns://)?(.*?)(?::(\d+))?", re.DOTALL)


class ServerBlock(NamedTuple):
    directive: Directive
    zones: list[bytes]
    listen: list[ListenAddress]
    root: str  # the folder from which its plugins take relative paths

    def path(self, text: str) -> str:
        return absolute(str(Path(self.root, text)))


def parse_zones(words: list[str]) -> list[bytes]:
    """A zone is written as its name, or as a network, which stands for its reverse zones."""
    return [
        zone
        for word in words
        for zone in (reverse_domains(word) if _is_network(word) else [bytes(DomainName(word or "."))])
    ]


def _is_network(word: str) -> bool:
    address, slash, _ = word.partition("/")
    return bool(slash) and is_address(address)


def is_within(name: bytes, zones: set[bytes]) -> bool:
    return not zones.isdisjoint(suffixes(name))


def parse_server_block(conversion: Conversion, server: Directive, interfaces: Interfaces) -> ServerBlock:
    keys = [key for word in " ".join(server.words).replace(",", " ").split() if (key := _KEY.fullmatch(word))]
    if not keys or not server.block or any("://" in key[1] for key in keys):
        raise ValueError("it is not a server block for plain DNS; add any listener for TLS or HTTPS to server.listen")
    zones = parse_zones([key[1] for key in keys])
    hosts: list[Address] = []
    for bind in server.named("bind"):
        excepted = [word for each in bind.named("except") for word in each.words[1:]]
        unwanted = {address for word in excepted for address in _addresses(word, interfaces)}
        for word in (word for word in bind.words[1:] if word not in excepted):
            hosts += [address for address in _addresses(word, interfaces) if address not in unwanted]
            if not _addresses(word, interfaces):
                conversion.leave_out(bind.place, f"{quoted(word)} has no address here; add one to server.listen")
            elif word in interfaces and word != LOOPBACK:
                conversion.differs(bind.place, f"shardns listens on the addresses that {word} has now")
    ports = dict.fromkeys(key[2] or "53" for key in keys)
    if len(hosts) * len(ports) > _MAX_LISTEN:
        raise ValueError(f"its addresses and ports make more than the limit of {_MAX_LISTEN} in server.listen")
    listen = [
        ListenAddress(f"[{host}]:{port}") for host in list(map(str, hosts)) or [_fallback(server)] for port in ports
    ]
    roots = [word for each in server.named("root") for word in each.words[1:]]
    return ServerBlock(server, zones, listen, roots[-1] if roots else "")


def _fallback(server: Directive) -> str:
    """A block that was bound to an interface that is not here must not end up on every address."""
    return "127.0.0.1" if server.named("bind") else "::"


def _addresses(word: str, interfaces: Interfaces) -> list[Address]:
    if is_address(word.partition("%")[0]):
        return [ListenAddress(f"[{word}]").address]
    return [address for address in addresses_of(interfaces, word) if not address.is_link_local]
