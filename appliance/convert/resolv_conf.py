"""Reads resolv.conf, from which both dnsmasq and CoreDNS can take their upstreams."""

from appliance.config.values import ListenAddress
from appliance.convert.conversion import Conversion, Place
from appliance.convert.machine import Machine, addresses_of
from appliance.sources.text import SourceError, read_text
from shm.primitives.wire_names import is_address

_MAX_BYTES = 2**16


def resolver_settings(machine: Machine, path: str, keyword: str) -> list[str]:
    """Return the first argument of each line that begins with `keyword`."""
    try:
        text = read_text(machine.document(path)[0].within(_MAX_BYTES))
    except SourceError as error:
        raise ValueError(str(error)) from None
    return [words[1] for words in map(str.split, text.split("\n")) if len(words) > 1 and words[0] == keyword]


def nameservers(conversion: Conversion, machine: Machine, place: Place, path: str) -> list[str]:
    """Return the file's servers as upstreams, without those at which the converted configuration itself listens."""
    interfaces = machine.interfaces()
    own = {address for name in interfaces for address in addresses_of(interfaces, name)}
    listen = [each for each in map(ListenAddress, conversion.section("server").get("listen", [])) if each.port == 53]
    hosts = [host for host in resolver_settings(machine, path, "nameserver") if is_address(host.partition("%")[0])]
    upstreams = [
        str(server)
        for server in (ListenAddress(f"[{host}]") for host in hosts)
        if not any(
            each.receives(str(server.address), 53) or (each.address.is_unspecified and server.address in own)
            for each in listen
        )
    ]
    if not upstreams:
        raise ValueError(f"{path} has no server other than this one; name the upstreams under [forward]")
    conversion.differs(place, f"the servers that {path} has now are copied, and changes to it are not followed")
    return upstreams
