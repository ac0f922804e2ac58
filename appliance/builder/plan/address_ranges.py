"""Configured networks, in the form that the engine searches."""

import ipaddress
from collections.abc import Iterable

from appliance.config.values import Network
from shm.manifest import Ranges

_MAPPED = ipaddress.IPv6Network("::ffff:0:0/96")


def address_ranges(networks: Iterable[Network]) -> Ranges:
    """Sorted and disjoint ranges. An IPv6 network such as ::/0 does not include the IPv4 addresses mapped into it."""
    wide: list[ipaddress.IPv6Network] = []
    for network in (each.addresses for each in networks):
        if isinstance(network, ipaddress.IPv4Network):
            wide.append(ipaddress.IPv6Network((int(_MAPPED[0]) + int(network[0]), 96 + network.prefixlen)))
        elif network != _MAPPED and network.supernet_of(_MAPPED):
            wide += network.address_exclude(_MAPPED)
        else:
            wide.append(network)
    return [(network[0].packed, network[-1].packed) for network in ipaddress.collapse_addresses(wide)]


def without(ranges: Ranges, removed: Ranges) -> Ranges:
    left, kept = [(int.from_bytes(first), int.from_bytes(last)) for first, last in ranges], list[tuple[int, int]]()
    for start, end in ((int.from_bytes(first), int.from_bytes(last)) for first, last in removed):
        while left and left[0][0] <= end:
            first, last = left.pop(0)
            kept += [(first, min(last, start - 1))] * (first < start)
            left[:0] = [(end + 1, last)] * (last > end)
    return [(first.to_bytes(16), last.to_bytes(16)) for first, last in kept + left]
