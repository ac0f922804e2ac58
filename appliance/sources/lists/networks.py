"""The addresses and networks of the rules that apply to upstreams' answers."""

import ipaddress
import re

from appliance.errors import quoted

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_WRITTEN = re.compile(r"(?:\d+(?:\.\d+){3}|\[?[\da-f]*:[\da-f]*:[\da-f:.]*]?)(?:/\d+)?", re.ASCII | re.IGNORECASE)
_FIRST_OCTETS = re.compile(r"((?:\d{1,3}\.){2,3})\*?", re.ASCII)
_SHORTEST_PREFIX = 7  # that of fc00::/7


def network_in(text: str, may_be_glob: bool = False) -> Network | None:
    """Return the network, or None if the text is not meant as one. The globs `192.0.2.` and `192.0.2.*` are."""
    if may_be_glob and (octets := _FIRST_OCTETS.fullmatch(text)):
        count = octets[1].count(".")
        return parse_network(f"{octets[1]}{'.'.join('0' * (4 - count))}/{8 * count}")
    return parse_network(text.replace("[", "").replace("]", "")) if _WRITTEN.fullmatch(text) else None


def listed_network(text: str, may_be_glob: bool = False) -> Network | None:
    """Like `network_in`, for a network that a list blocks. The path of a URL can look like a short prefix."""
    if (network := network_in(text, may_be_glob)) and network.prefixlen < _SHORTEST_PREFIX:
        raise ValueError(f"{quoted(text)} would match a large share of all addresses")
    return network


def parse_network(text: str) -> Network:
    """A network that is mapped into IPv6 is the IPv4 network."""
    try:
        network = ipaddress.ip_network(text)
    except ValueError:
        raise ValueError(f"{quoted(text)} is not an address, or a network without host bits") from None
    mapped = getattr(network.network_address, "ipv4_mapped", None)
    return ipaddress.IPv4Network((mapped, network.prefixlen - 96)) if mapped else network
