"""Converts the options that say where dnsmasq listens and whom it answers.

dnsmasq answers everyone who reaches it. shardns does so only where the file has chosen the addresses, since a file
without such a choice is usually held back by an option on dnsmasq's command line.
"""

from collections.abc import Iterable
from fnmatch import fnmatchcase
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network

from appliance.config.values import ListenAddress
from appliance.convert.conversion import Conversion
from appliance.convert.dnsmasq.options import Option, Options
from appliance.convert.listening import listen_on, trust_also
from appliance.convert.machine import LOOPBACK, Address, Interfaces, addresses_of
from appliance.errors import quoted

_OTHERS = "other clients are refused until they are added to server.trusted"


def convert_clients(options: Options, conversion: Conversion, interfaces: Interfaces) -> None:
    port = _port(options, conversion)
    given: list[tuple[Option, Address]] = []
    for option in options.take("listen-address"):
        with conversion.attempt(option.place):
            given += [(option, ListenAddress(f"[{each}]").address) for each in option.fields]
    hosts = [address for _, address in given]
    service = options.last("local-service")
    if options.take("interface") or (options.take("except-interface") and not given):
        hosts += _choose_interfaces(options, conversion, interfaces)
    elif any(address.is_unspecified for address in hosts):
        _trust_neighbours(conversion, interfaces, interfaces)
        conversion.differs(given[0][0].place, f"private and directly connected networks are answered; {_OTHERS}")
    elif options.take("listen-address"):
        _trust_everyone(conversion, given)
    elif service and service.value == "host":
        hosts = addresses_of(interfaces, LOOPBACK)
    else:
        hosts = [ip_address("::")]
        _limit_to_networks(options, conversion, interfaces, service)
    listen_on(conversion, [ListenAddress(f"[{host}]:{port}") for host in hosts or [ip_address("127.0.0.1")]])


def _port(options: Options, conversion: Conversion) -> int:
    if option := options.last("port"):
        with conversion.attempt(option.place):
            if option.value == "0":
                raise ValueError("it turns dnsmasq's DNS off, but shardns will answer on port 53")
            return ListenAddress(f"[::]:{option.value}").port
    return 53


def _choose_interfaces(options: Options, conversion: Conversion, interfaces: Interfaces) -> list[Address]:
    """Return the addresses of the interfaces that dnsmasq listens on, and trust their networks."""
    wanted, unwanted = options.take("interface"), options.take("except-interface")
    names = {LOOPBACK} if wanted else set(interfaces)
    for option in wanted:
        for pattern in filter(None, option.fields):
            names.update(found := [name for name in interfaces if fnmatchcase(name, pattern) and interfaces[name]])
            if not found:
                conversion.leave_out(option.place, f"{quoted(pattern)} has no address here; add one to server.listen")
    for pattern in (pattern for option in unwanted for pattern in option.fields):
        names = {name for name in names if not fnmatchcase(name, pattern)}
    _trust_neighbours(conversion, interfaces, sorted(names))
    if names - {LOOPBACK}:
        conversion.differs(
            (wanted or unwanted)[0].place,
            "shardns listens on the addresses that the interfaces have now, whichever way a query arrives, and answers "
            f"their networks and the private ones; {_OTHERS}",
        )
    return [address for name in sorted(names) for address in addresses_of(interfaces, name)]


def _trust_everyone(conversion: Conversion, given: list[tuple[Option, Address]]) -> None:
    if not all(address.is_loopback for _, address in given):
        conversion.extend("server", "trusted", ["0.0.0.0/0", "::/0"])
    for option, address in given:
        if address.is_global:
            how = f"as in dnsmasq, all who reach {address} are answered, and without a rate limit; see server.trusted"
            conversion.differs(option.place, how)


def _limit_to_networks(
    options: Options, conversion: Conversion, interfaces: Interfaces, service: Option | None
) -> None:
    if service:
        conversion.extend("server", "trusted", map(str, _networks(interfaces, interfaces) or [ip_network("::1")]))
        conversion.differs(service.place, f"the networks that this machine is on now are answered; {_OTHERS}")
    else:
        _trust_neighbours(conversion, interfaces, interfaces)
        conversion.differs(
            options.default("answering everyone"), f"private and directly connected networks are answered; {_OTHERS}"
        )


def _trust_neighbours(conversion: Conversion, interfaces: Interfaces, names: Iterable[str]) -> None:
    trust_also(conversion, _networks(interfaces, names))


def _networks(interfaces: Interfaces, names: Iterable[str]) -> list[IPv4Network | IPv6Network]:
    """Return the networks of these interfaces, without the scope that a link-local one has."""
    networks = (each.network for name in names for each in interfaces.get(name, []))
    return [ip_network((each.network_address.packed, each.prefixlen)) for each in networks]
