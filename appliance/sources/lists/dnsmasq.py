"""Parses dnsmasq's `address=`, `local=` and `server=` lines, and for sets `ipset=` and `nftset=` lines."""

import ipaddress
import re

from appliance.errors import quoted
from appliance.sources.lists.rules import Rules, own_address
from shm.blocklist.rules import Kind, Mode

MARKS = re.compile(r"(?:--)?[a-zA-Z-]+\s*=")

# The lookahead and \3 stand for a possessive group, which Python before 3.11.5 gets wrong. Debian 12 has 3.11.2.
_RULE = re.compile(
    r"(?:--)?(address|local|server|ipset|nftset)\s*=\s*/(.*)/(?=((?:[^/\s]|(?<=,) ++)*))\3(?:\s+#.*)?", re.IGNORECASE
)


def parse_line(text: str, rules: Rules) -> None:
    parts = _RULE.fullmatch(text)
    if not parts:
        raise ValueError(f"{quoted(text)} is not address=, local= or server= with a /domain/")
    directive, domains, target = parts[1].lower(), parts[2].split("/"), parts[3]
    addresses: tuple[bytes, ...] = ()
    allows = directive in ("server", "local") and target == "#"
    if directive in ("ipset", "nftset"):
        if not rules.is_for_sets:
            raise ValueError(f"{quoted(text)} fills a set; make the file a source of an [[ipset]]")
    elif directive == "address" and target not in ("", "#"):
        addresses = own_address(target)
    elif directive != "address" and target and not allows and not _is_sinkhole(target):
        raise ValueError(f"{quoted(text)} forwards to a server, and a blocklist sets no upstream")
    for domain in domains:
        kind = Kind.BELOW if domain.startswith("*.") else Kind.SUBTREE
        name = domain.removeprefix("*").removeprefix(".") if domain.startswith(("*.", ".")) else domain
        rules.add(name, kind | Kind.ALLOW * allows, Mode.OF_LIST if target else Mode.NXDOMAIN, addresses)


def _is_sinkhole(target: str) -> bool:
    """Return whether a `server=` target is meant to block: a loopback or unspecified address on port 53.

    Loopback with another port is a real resolver, such as a local proxy.
    """
    try:
        address = ipaddress.ip_address(target.removesuffix("#53"))
    except ValueError:
        return False
    return address.is_loopback or address.is_unspecified
