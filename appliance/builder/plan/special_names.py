"""The names and addresses that mean nothing, or something else, outside the local network."""

import ipaddress

from appliance.config.values import Network, UpstreamUrl
from appliance.sources.domain_names import parse_name

LOCALHOST = parse_name("localhost")  # RFC 6761 section 6.3
NONEXISTENT = [parse_name("invalid"), parse_name("onion")]  # RFC 6761 section 6.4, RFC 7686
RESOLVER_ARPA = parse_name("resolver.arpa")  # RFC 9462 section 6.4
MULTICAST = parse_name("local")  # RFC 6762

_IPV4_ZONES = (
    *("10", *(f"{octet}.172" for octet in range(16, 32)), "168.192"),
    *("0", "127", "254.169", "2.0.192", "100.51.198", "113.0.203", "255.255.255.255"),
    *(f"{octet}.100" for octet in range(64, 128)),  # RFC 7793
)
_IPV6_ZONES = ("0" * 32, "0" * 31 + "1", "fd", "fe8", "fe9", "fea", "feb", "20010db8")
PRIVATE_ZONES = [  # RFC 6303 and RFC 8375
    *(parse_name(f"{zone}.in-addr.arpa") for zone in _IPV4_ZONES),
    *(parse_name(".".join([*reversed(zone), "ip6", "arpa"])) for zone in _IPV6_ZONES),
    parse_name("home.arpa"),
]

# A browser reaches its own machine at 0.0.0.0 and ::, and VPNs number their hosts from 100.64.0.0/10.
PRIVATE_NETWORKS = [
    Network(text)
    for text in (
        *("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12"),
        *("192.168.0.0/16", "::", "::1", "fc00::/7", "fe80::/10", "fec0::/10"),
    )
]


def is_private(upstream: UpstreamUrl) -> bool:
    """Whether the upstream is on the local network. Where a name leads is not known, unless it is localhost."""
    if upstream.is_named:
        return parse_name(upstream.host).endswith(LOCALHOST)
    address = ipaddress.ip_address(upstream.host)
    address = getattr(address, "ipv4_mapped", None) or address
    return any(address in network.addresses for network in PRIVATE_NETWORKS)
