"""Which addresses and ports the XDP program takes queries for: those at which our UDP sockets would receive them."""

import socket
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_address
from itertools import islice
from typing import NamedTuple, Self

from appliance.xdp.links import Address, Link
from appliance.xdp.program import MAX_ADDRESSES

_SO_BINDTOIFINDEX = 62


class Binding(NamedTuple):
    """What a UDP socket is bound to."""

    address: IPv4Address | IPv6Address
    port: int
    interface: int  # 0 for any
    ipv6_only: bool

    @classmethod
    def of(cls, sock: socket.socket) -> Self:
        host, port = sock.getsockname()[:2]
        address = ip_address(host.partition("%")[0])
        ipv6_only = address.version == 6 and bool(sock.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY))
        mapped = address.ipv4_mapped if isinstance(address, IPv6Address) else None
        return cls(mapped or address, port, sock.getsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX), ipv6_only)

    def receives(self, address: IPv4Address | IPv6Address, interface: int) -> bool:
        if self.interface not in (0, interface):
            return False
        if not self.address.is_unspecified:
            return address == self.address
        return address.version == self.address.version or (address.version == 4 and not self.ipv6_only)


def address_map(link: Link, addresses: Iterable[Address], bindings: Iterable[Binding]) -> dict[bytes, bytes]:
    """Return the contents of an interface's map of addresses.

    The refused sources come first: the machine's own addresses, and its networks' broadcast addresses. If the map is
    too small, the sockets answer at the addresses that are left out.
    """
    addresses, value = list(addresses), link.mac + bytes(2)
    broadcasts = {address for each in addresses for address in each.broadcasts}
    refused = [_key(address, 0) for address in (*broadcasts, *(each.address for each in addresses))]
    reachable = [
        address
        for address, interface, _ in addresses
        if not (address.is_loopback or address.is_multicast or address in broadcasts)
        and (interface == link.ifindex or not (address.version == 6 and address.is_link_local))
    ]
    ours = [_key(each, bound.port) for bound in bindings for each in reachable if bound.receives(each, link.ifindex)]
    return dict.fromkeys(islice(dict.fromkeys(refused + ours), MAX_ADDRESSES), value)


def _key(address: IPv4Address | IPv6Address, port: int) -> bytes:
    return (bytes(10) + b"\xff\xff" + address.packed)[-16:] + port.to_bytes(2) + bytes(2)
