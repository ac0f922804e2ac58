"""Parses domain names, record types and addresses as people write them."""

import re
import socket

import idna

from appliance.errors import quoted
from shm.primitives.wire_names import MAX_WIRE, ROOT, WILDCARD_LABEL, wire_from_labels

_PLAIN_NAME = re.compile(r"[a-z0-9_-]{1,63}(?:\.[a-z0-9_-]{1,63})*")
_FOREIGN_CHARACTER = re.compile(r"[^a-z0-9_.-]")


def parse_name(text: str) -> bytes:
    """Parse a host name into lower-case wire form. It accepts any letter case, a final dot and Unicode."""
    name = (text.lower() if text.isascii() else _to_punycode(text)).removesuffix(".")
    if not _PLAIN_NAME.fullmatch(name):
        if foreign := _FOREIGN_CHARACTER.search(name):
            raise ValueError(f"{quoted(text)} is not a name: it contains {foreign[0]!r}")
        fault = "an empty label" if "" in name.split(".") else "a label of more than 63 characters"
        raise ValueError(f"{quoted(text)} is not a name: it has {fault}")
    if len(name) + 2 > MAX_WIRE:
        raise ValueError(f"{quoted(text)} is not a name: it has more than 253 characters")
    return wire_from_labels(name.encode().split(b"."))


def parse_domain(text: str) -> bytes:
    """Like `parse_name`, but it may be the root, or have a slash as a classless reverse zone does (RFC 2317)."""
    if text == ".":
        return ROOT
    if classless := re.fullmatch(r"((?:\d{1,3}\.)?\d{1,3}/\d{1,3})\.(.*\.in-addr\.arpa\.?)", text, re.ASCII | re.I):
        wire = wire_from_labels(classless[1].encode().split(b"."))[:-1] + parse_name(classless[2])
        if len(wire) <= MAX_WIRE:
            return wire
    return parse_name(text)


def _to_punycode(text: str) -> str:
    """Convert a Unicode name to ASCII as browsers do (UTS 46).

    Strict IDNA 2008 would refuse names that are in real use, such as those with emoji.
    """
    if any("\udc80" <= character <= "\udcff" for character in text):
        raise ValueError(f"{quoted(text)} is not in UTF-8; save the file as UTF-8")
    try:
        labels = idna.uts46_remap(text[: 4 * MAX_WIRE], std3_rules=False).split(".")
    except idna.IDNAError as error:
        raise ValueError(f"{quoted(text)} is not a name: {error}") from None
    return ".".join(label if label.isascii() else "xn--" + label.encode("punycode").decode() for label in labels)


def parse_owner(text: str) -> bytes:
    """Like `parse_name`, but the name may begin with the label `*`, and must not look like an IP address."""
    wildcard = text.startswith("*.")
    wire = parse_name(text[2:] if wildcard else text)
    if text.removesuffix(".").rpartition(".")[2].isdigit():
        raise ValueError(f"{quoted(text)} is not a name: it ends in a number")
    if wildcard and len(wire) + len(WILDCARD_LABEL) > MAX_WIRE:
        raise ValueError(f"{quoted(text)} is not a name: it has more than 253 characters")
    return WILDCARD_LABEL + wire if wildcard else wire


def parse_type(text: str) -> int:
    """Return the number of a record type, which may be written as its mnemonic, as TYPE65 or as 65."""
    from dnslib import QTYPE  # imported late, so that the supervisor and the workers do not load dnslib

    number = text.upper().removeprefix("TYPE")
    if number.isdecimal() and int(number) < 65536:
        return int(number)
    if text.upper() not in QTYPE.reverse:
        raise ValueError(f"{quoted(text)} is not a record type")
    return int(QTYPE.reverse[text.upper()])


def parse_address(text: str) -> bytes:
    """Parse an IPv4 or IPv6 address into its 4 or 16 bytes."""
    try:
        return socket.inet_pton(socket.AF_INET6 if ":" in text else socket.AF_INET, text)
    except (OSError, ValueError):
        raise ValueError(f"{quoted(text)} is not an IP address") from None
