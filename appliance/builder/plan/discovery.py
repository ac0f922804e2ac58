"""The SVCB records with which `_dns.resolver.arpa` tells clients of the encrypted listeners (RFC 9461 and 9462)."""

import contextlib
import struct
from collections import defaultdict

from appliance.config.schema import Config
from appliance.config.values import Listener
from appliance.sources.domain_names import parse_name
from shm.board.counters import Transport
from shm.primitives.rrset import encode_rrset

_SVCB, _TTL = 64, 300
_ALPN, _PORT, _IPV4_HINT, _IPV6_HINT, _DOH_PATH = 1, 3, 4, 6, 7


def discovery_records(config: Config, names: list[str]) -> bytes:
    """Return an encoded RRset, or nothing. `names` are those of the certificate.

    A listener behind a proxy is left out, since clients reach it at an address and a port that we do not know.
    """
    direct = [each for each in config.server.listen if each.is_encrypted and not each.role.is_proxied]
    services = defaultdict[tuple[Transport, int, bytes], list[Listener]](list)
    for each in [each for each in direct if not each.address.is_loopback] or direct:
        services[each.role.transport, each.port, each.role.path].append(each)
    target = discovery_target(config, names)
    return (
        encode_rrset(_SVCB, _TTL, [_record(target, each) for each in services.values()]) if target and direct else b""
    )


def discovery_target(config: Config, names: list[str]) -> bytes | None:
    """The certificate's first name that gives no id away, or else one that a wildcard covers."""
    for name in sorted(names, key=lambda name: name.startswith("*.")):
        name = f"dns{name[1:]}" if name.startswith("*.") else name
        if not any(name.partition(".")[0] in group.ids for group in config.group):
            with contextlib.suppress(ValueError):
                return parse_name(name)
    return None


def _record(target: bytes, listeners: list[Listener]) -> bytes:
    role = listeners[0].role
    is_http = role.transport == Transport.HTTPS
    addresses = [each.address for each in listeners if not (each.address.is_unspecified or each.address.is_link_local)]
    parameters = {
        _ALPN: b"\2h2" if is_http else b"\3dot",
        _PORT: listeners[0].port.to_bytes(2),
        _IPV4_HINT: b"".join(each.packed for each in addresses if each.version == 4),
        _IPV6_HINT: b"".join(each.packed for each in addresses if each.version == 6),
        _DOH_PATH: role.path + b"{?dns}" if is_http else b"",
    }
    encoded = (struct.pack(">HH", key, len(value)) + value for key, value in parameters.items() if value)
    return b"".join([(1 if is_http else 2).to_bytes(2), target, *encoded])
