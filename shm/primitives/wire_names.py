"""Names in wire form, and addresses as bytes."""

import ipaddress
import re
import socket

ROOT = b"\0"
ARPA = b"\x04arpa\0"
WILDCARD_LABEL = b"\x01*"
MAX_WIRE = 255

_ODD_BYTE = re.compile(rb"[^!-~]|[.\\]")
_OCTET_LABELS = [b"%c%d" % (len(str(octet)), octet) for octet in range(256)]


def wire_from_labels(labels: list[bytes]) -> bytes:
    return b"".join([len(label).to_bytes() + label for label in labels]) + ROOT


def parent(wire: bytes) -> bytes:
    return wire[wire[0] + 1 :]


def suffixes(wire: bytes) -> list[bytes]:
    """Return all the name's suffixes, from the root to the name itself, so that a suffix's index is its depth."""
    found = [wire]
    while found[-1] != ROOT:
        found.append(parent(found[-1]))
    return found[::-1]


def name_text(wire: bytes) -> str:
    """Return the name as text. A byte that could mislead a reader or a terminal is escaped as in a zone file: \\027."""
    labels, at = [], 0
    while size := wire[at]:
        labels.append(wire[at + 1 : at + size + 1])
        at += size + 1
    if _ODD_BYTE.search(b"".join(labels)):
        labels = [_ODD_BYTE.sub(lambda odd: b"\\%03d" % odd[0][0], label) for label in labels]
    return b".".join(labels).decode() or "."


def address_text(address: bytes) -> str:
    return socket.inet_ntop(socket.AF_INET if len(address) == 4 else socket.AF_INET6, address)


def is_address(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return True


def reverse_name(address: bytes) -> bytes:
    if len(address) == 4:
        return b"".join(map(_OCTET_LABELS.__getitem__, address[::-1])) + b"\x07in-addr" + ARPA
    return wire_from_labels([*(nibble.encode() for nibble in address.hex()[::-1]), b"ip6", b"arpa"])


def address_of_reverse_name(wire: bytes) -> bytes | None:
    """Return the address whose reverse name is exactly `wire`, or None if there is no such address."""
    labels = name_text(wire).split(".")[-3::-1]
    try:
        address = bytes(map(int, labels)) if len(labels) == 4 else bytes.fromhex("".join(labels))
    except ValueError:
        return None
    return address if len(address) in (4, 16) and reverse_name(address) == wire else None
