"""Writes the settings that say where shardns listens, whom it answers and where it logs their queries."""

from collections.abc import Iterable
from ipaddress import IPv4Network, IPv6Network

from appliance.config.schema import Server
from appliance.config.values import ListenAddress
from appliance.convert.conversion import Conversion, Place

_QUERY_LOG = "/var/lib/shardns/queries.jsonl"  # the systemd unit lets the appliance write only to its state directory


def listen_on(conversion: Conversion, addresses: list[ListenAddress]) -> None:
    """Set server.listen, without the addresses that a wildcard among them covers."""
    wildcards = {(each.family, each.port) for each in addresses if each.address.is_unspecified}
    kept = (each for each in addresses if each.address.is_unspecified or (each.family, each.port) not in wildcards)
    conversion.extend("server", "listen", map(str, kept))


def trust_also(conversion: Conversion, networks: Iterable[IPv4Network | IPv6Network]) -> None:
    """Trust these networks beside the private ones, which are trusted by default."""
    private = [each.addresses for each in Server().trusted]
    others = [
        network
        for network in networks
        if not any(network.network_address in each and network.prefixlen >= each.prefixlen for each in private)
    ]
    if others:
        conversion.extend("server", "trusted", map(str, private + others))


def log_queries(conversion: Conversion, place: Place) -> None:
    conversion.set("server", "query_log", _QUERY_LOG)
    conversion.differs(place, f"every query is logged as JSON to {_QUERY_LOG}; its folder must exist")
