"""The domains under in-addr.arpa and ip6.arpa that make up a network."""

from ipaddress import ip_network

from appliance.config.values import DomainName
from appliance.errors import quoted


def reverse_domains(text: str) -> list[bytes]:
    """A prefix that ends inside a label gives each domain of the next size down, as a /22 gives four of a /24."""
    try:
        network = ip_network(text.partition("%")[0], strict=False)
    except ValueError:
        raise ValueError(f"{quoted(text)} is not a network") from None
    bits = 8 if network.version == 4 else 4  # of one label
    host_labels = (network.max_prefixlen - network.prefixlen) // bits
    parts = network.subnets(-network.prefixlen % bits)
    return [bytes(DomainName(part.network_address.reverse_pointer.split(".", host_labels)[-1])) for part in parts]
