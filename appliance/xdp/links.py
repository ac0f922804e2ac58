"""What the kernel says about the machine's interfaces and addresses. The functions raise OSError."""

import contextlib
import errno
import os
import socket
import struct
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv4Network, IPv6Address, ip_address
from typing import NamedTuple

from appliance.system.netlink_attributes import attribute, nested, parse, text
from appliance.xdp import ethtool

_HEAD = struct.Struct("=IHHII")
_LINK = struct.Struct("=BxHiI4x")
_ADDRESS = struct.Struct("=BBBxI")
_REQUEST, _DUMP, _ERROR, _DONE = 1, 0x300, 2, 3
_NEW_LINK, _GET_LINK, _GET_ADDRESS = 16, 18, 22
_LINK_AND_ADDRESS_EVENTS = 0x1 | 0x10 | 0x100
_MAC, _NAME, _MTU, _PARENT, _MASTER, _INFO, _RX_QUEUES, _OTHER_NAMESPACE, _XDP = 1, 3, 4, 5, 10, 18, 32, 37, 43
_KIND, _DATA, _VLAN_PROTOCOL, _XDP_ATTACHED = 1, 2, 5, 2  # two within _INFO, one within _DATA, and one within _XDP
_PEER, _LOCAL, _BROADCAST = 1, 2, 4  # of an address
_UNUSABLE = 0x40 | 0x08  # duplicate address detection is under way, or has failed
_ETHERNET, _UP = 1, 1
_NETLINK_GENERIC, _CONTROLLER, _GET_FAMILY, _GET_DEVICE = 16, 16, 3, 1
_NATIVE_REDIRECT = 1 | 2  # among a device's XDP features
_TAG_OFFLOADS = {b"\x81\0": "rx-vlan-hw-parse", b"\x88\xa8": "rx-vlan-stag-hw-parse"}


class Link(NamedTuple):
    ifindex: int
    name: str
    kind: str  # such as "bridge"; empty for a card
    is_ethernet: bool
    is_up: bool
    mac: bytes
    mtu: int
    least_mtu: int  # of its own and its VLANs'
    queues: int  # that can both receive and send
    most_queues: int
    has_program: bool
    has_vlans: bool  # itself, or the bond or bridge of which it is a member
    tag_offloads: tuple[str, ...]  # the features that are on and take those VLANs' tags off, by ethtool's names


class Address(NamedTuple):
    address: IPv4Address | IPv6Address
    interface: int
    broadcasts: list[IPv4Address]


def open_events() -> socket.socket:
    """Return a socket that becomes readable whenever a link or an address changes."""
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, socket.NETLINK_ROUTE)
    sock.bind((0, _LINK_AND_ADDRESS_EVENTS))
    return sock


def has_address_events(events: socket.socket) -> bool:
    """Read all the waiting events, and return whether an address may have changed."""
    kinds = set()
    try:
        while True:
            kinds.add(_HEAD.unpack(events.recv(_HEAD.size))[1])
    except BlockingIOError:
        return bool(kinds - {_NEW_LINK})
    except OSError:  # some were lost
        return True


def read_link(name: str) -> Link | None:
    """Return the interface with this name, or None if there is none."""
    try:
        (reply,) = _ask(_GET_LINK, 0, _LINK.pack(0, 0, 0, 0) + text(_NAME, name))
    except OSError as error:
        if error.errno == errno.ENODEV:
            return None
        raise
    _, hardware, index, flags = _LINK.unpack_from(reply)
    found = parse(reply[_LINK.size :])
    vlans, queues = list(_vlans_on({index, *_masters_of(found)})), ethtool.queues(name)
    offloads = {_TAG_OFFLOADS.get(parse(_info(each, _DATA)).get(_VLAN_PROTOCOL, b"")) for each in vlans}
    return Link(
        ifindex=index,
        name=name,
        kind=_info(found, _KIND).rstrip(b"\0").decode(),
        is_ethernet=hardware == _ETHERNET,
        is_up=bool(flags & _UP),
        mac=found.get(_MAC, b""),
        mtu=_number(found[_MTU]),
        least_mtu=min(_number(each[_MTU]) for each in (found, *vlans)),
        queues=queues,
        most_queues=max(_number(found.get(_RX_QUEUES, b"")), queues),
        has_program=any(parse(found.get(_XDP, b"")).get(_XDP_ATTACHED, b"")),
        has_vlans=bool(vlans),
        tag_offloads=tuple(each for each in ethtool.active_features(name) if each in offloads) if vlans else (),
    )


def read_addresses() -> list[Address]:
    """Return the addresses that the machine has and may use."""
    addresses = []
    for reply in _ask(_GET_ADDRESS, _DUMP, _ADDRESS.pack(0, 0, 0, 0)):
        family, length, flags, index = _ADDRESS.unpack_from(reply)
        found = parse(reply[_ADDRESS.size :])
        if family in (socket.AF_INET, socket.AF_INET6) and not flags & _UNUSABLE:
            broadcasts = [IPv4Address(found[_BROADCAST])] if _BROADCAST in found else []
            if family == socket.AF_INET and length < 31 and _PEER in found:
                broadcasts.append(IPv4Network((found[_PEER], length), strict=False).broadcast_address)
            addresses.append(Address(ip_address(found.get(_LOCAL) or found[_PEER]), index, broadcasts))
    return addresses


def lacks_native_mode(link: Link) -> bool:
    """Whether the driver says that it cannot redirect frames. Before Linux 6.3, no driver says."""
    with contextlib.suppress(OSError, KeyError):
        (reply,) = _ask(_CONTROLLER, 0, struct.pack("=BB2x", _GET_FAMILY, 1) + text(2, "netdev"), _NETLINK_GENERIC)
        request = struct.pack("=BB2x", _GET_DEVICE, 1) + attribute(1, struct.pack("=I", link.ifindex))
        (reply,) = _ask(_number(parse(reply[4:])[1]), 0, request, _NETLINK_GENERIC)
        return _number(parse(reply[4:])[3]) & _NATIVE_REDIRECT != _NATIVE_REDIRECT
    return False


def _masters_of(link: dict[int, bytes]) -> Iterator[int]:
    while index := _number(link.get(_MASTER, b"")):
        yield index
        (reply,) = _ask(_GET_LINK, 0, _LINK.pack(0, 0, index, 0))
        link = parse(reply[_LINK.size :])


def _vlans_on(parents: set[int]) -> Iterator[dict[int, bytes]]:
    for reply in _ask(_GET_LINK, _DUMP, _LINK.pack(0, 0, 0, 0) + nested(_INFO, text(_KIND, "vlan"))):
        found = parse(reply[_LINK.size :])
        is_vlan = _info(found, _KIND) == b"vlan\0"  # a kernel without VLANs ignores the filter
        if is_vlan and _number(found.get(_PARENT, b"")) in parents and _OTHER_NAMESPACE not in found:
            yield found


def _info(link: dict[int, bytes], kind: int) -> bytes:
    return parse(link.get(_INFO, b"")).get(kind, b"")


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _ask(kind: int, flags: int, body: bytes, protocol: int = socket.NETLINK_ROUTE) -> Iterator[bytes]:
    """Send a netlink request, and yield the body of each reply."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol) as sock:
        sock.settimeout(1)
        sock.send(_HEAD.pack(_HEAD.size + len(body), kind, _REQUEST | flags, 1, 0) + body)
        while True:
            data, at = sock.recv(2**16), 0
            while at < len(data):
                size, kind = _HEAD.unpack_from(data, at)[:2]
                if kind in (_ERROR, _DONE):
                    if code := -struct.unpack_from("=i", data, at + _HEAD.size)[0]:
                        raise OSError(code, os.strerror(code))
                    return
                yield data[at + _HEAD.size : at + size]
                at += size + -size % 4
            if not flags & _DUMP:
                return
