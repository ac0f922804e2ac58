"""Domain names and addresses as people write them, and as the tables hold them."""

import re
import socket

import idna

from appliance.errors import quoted

ROOT = b"\0"
WILDCARD_LABEL = b"\x01*"
MAX_WIRE = 255

_PLAIN_NAME = re.compile(r"[a-z0-9_-]{1,63}(?:\.[a-z0-9_-]{1,63})*")
_FOREIGN_CHARACTER = re.compile(r"[^a-z0-9_.-]")


def parse_name(text: str) -> bytes:
    """A host name in lower-case wire form. Any letter case, a final dot and Unicode are fine."""
    name = (text.lower() if text.isascii() else _to_punycode(text)).removesuffix(".")
    if not _PLAIN_NAME.fullmatch(name):
        if foreign := _FOREIGN_CHARACTER.search(name):
            raise ValueError(f"{quoted(text)} is not a name: it contains {foreign[0]!r}")
        fault = "an empty label" if "" in name.split(".") else "a label of more than 63 characters"
        raise ValueError(f"{quoted(text)} is not a name: it has {fault}")
    if len(name) + 2 > MAX_WIRE:
        raise ValueError(f"{quoted(text)} is not a name: it has more than 253 characters")
    return wire_from_labels(name.encode().split(b"."))


def _to_punycode(text: str) -> str:
    """As browsers do it (UTS 46). Strict IDNA 2008 would refuse names in real use, such as those with emoji."""
    if any("\udc80" <= character <= "\udcff" for character in text):
        raise ValueError(f"{quoted(text)} is not in UTF-8; save the file as UTF-8")
    try:
        labels = idna.uts46_remap(text[: 4 * MAX_WIRE], std3_rules=False).split(".")
    except idna.IDNAError as error:
        raise ValueError(f"{quoted(text)} is not a name: {error}") from None
    return ".".join(label if label.isascii() else "xn--" + label.encode("punycode").decode() for label in labels)


def parse_owner(text: str) -> bytes:
    """Like `parse_name`, but it may begin with the label `*`, and must not look like an address."""
    wildcard = text.startswith("*.")
    wire = parse_name(text[2:] if wildcard else text)
    if text.removesuffix(".").rpartition(".")[2].isdigit():
        raise ValueError(f"{quoted(text)} is not a name: it ends in a number")
    if wildcard and len(wire) + len(WILDCARD_LABEL) > MAX_WIRE:
        raise ValueError(f"{quoted(text)} is not a name: it has more than 253 characters")
    return WILDCARD_LABEL + wire if wildcard else wire


def wire_from_labels(labels: list[bytes]) -> bytes:
    return b"".join([len(label).to_bytes() + label for label in labels]) + ROOT


def parent(wire: bytes) -> bytes:
    return wire[wire[0] + 1 :]


def suffixes(wire: bytes) -> list[bytes]:
    """The root first and the name itself last, so that a suffix's index is its depth."""
    found = [wire]
    while found[-1] != ROOT:
        found.append(parent(found[-1]))
    return found[::-1]


def name_text(wire: bytes) -> str:
    labels = (suffix[1 : suffix[0] + 1] for suffix in suffixes(wire)[:0:-1])
    return b".".join(labels).decode("ascii", "backslashreplace") or "."


def parse_type(text: str) -> int:
    """A record type's name, or its number as in TYPE65 or 65."""
    from dnslib import QTYPE  # here, so that the supervisor and its workers do not carry it

    number = text.upper().removeprefix("TYPE")
    if number.isdecimal() and int(number) < 65536:
        return int(number)
    if text.upper() not in QTYPE.reverse:
        raise ValueError(f"{quoted(text)} is not a record type")
    return int(QTYPE.reverse[text.upper()])


def address_text(address: bytes) -> str:
    return socket.inet_ntop(socket.AF_INET if len(address) == 4 else socket.AF_INET6, address)


def parse_address(text: str) -> bytes:
    """4 or 16 bytes."""
    try:
        return socket.inet_pton(socket.AF_INET6 if ":" in text else socket.AF_INET, text)
    except (OSError, ValueError):
        raise ValueError(f"{quoted(text)} is not an IP address") from None


def reverse_name(address: bytes) -> bytes:
    if len(address) == 4:
        return wire_from_labels([*(b"%d" % octet for octet in address[::-1]), b"in-addr", b"arpa"])
    return wire_from_labels([*(nibble.encode() for nibble in address.hex()[::-1]), b"ip6", b"arpa"])


def address_of_reverse_name(wire: bytes) -> bytes | None:
    labels = name_text(wire).split(".")[-3::-1]
    try:
        address = bytes(map(int, labels)) if len(labels) == 4 else bytes.fromhex("".join(labels))
    except ValueError:
        return None
    return address if len(address) in (4, 16) and reverse_name(address) == wire else None
