"""Reads the record data that `records.pyx` does not: by hand where dnspython is slow or lacks a form."""

import base64
import contextlib
import re
import socket
from collections.abc import Callable
from functools import partial
from typing import Protocol

from appliance.sources.zones.record_types import MNEMONICS, TYPES
from appliance.sources.zones.service_parameters import service_parameters, unescaped

_NO_KEY = 0xC000
_KEY_FLAGS = {  # RFC 2535 section 3.1.2
    "NOCONF": 0x4000,
    "NOAUTH": 0x8000,
    "NOKEY": _NO_KEY,
    "EXTEND": 0x1000,
    "REVOKE": 0x80,
    "KSK": 1,
    "USER": 0,
    "ZONE": 0x100,
    "HOST": 0x200,
    "NTYP3": 0x300,
    **{f"FLAG{bit}": 0x8000 >> bit for bit in (2, 4, 5, 8, 9, 10, 11)},
    **{f"SIG{number}": number for number in range(16)},
}
_KEY_PROTOCOLS = {"NONE": 0, "TLS": 1, "EMAIL": 2, "DNSSEC": 3, "IPSEC": 4, "ALL": 255}


class Names(Protocol):
    origin: bytes

    def name_from(self, text: bytes) -> bytes: ...


def rare_rdata(rtype: int, words: list[bytes], names: Names) -> bytes | None:
    """Return the wire form of a record's data, or None if it is not valid."""
    with contextlib.suppress(ValueError, LookupError, OSError, OverflowError):
        if words[0] != b"\\#" and (read := _BY_HAND.get(rtype)):
            return read(words, names)
    from appliance.sources.zones.library_forms import library_rdata

    return library_rdata(rtype, words, names.origin)


def _number(word: bytes, size: int, mnemonics: dict[str, int] | None = None) -> bytes:
    return (int(word) if word.isdigit() else (mnemonics or {})[word.decode().upper()]).to_bytes(size)


def _a6(words: list[bytes], names: Names) -> bytes:
    """RFC 2874 section 3.1: a prefix length, the address's other bits, and the name that has the prefix."""
    length = _number(words[0], 1)
    bits = 128 - length[0]
    if bits < 0 or len(words) != (3 if 0 < bits < 128 else 2):
        raise ValueError
    address = int.from_bytes(socket.inet_pton(socket.AF_INET6, words[1].decode())) if bits else 0
    prefix = names.name_from(words[-1]) if bits < 128 else b""
    return length + (address % (1 << bits)).to_bytes((bits + 7) // 8) + prefix


def _atma(words: list[bytes], _: Names) -> bytes:
    (address,) = words
    if re.fullmatch(rb"\+\d+(?:\.\d+)*", address):
        return b"\1" + address[1:].replace(b".", b"")
    return b"\0" + bytes.fromhex(address.replace(b".", b"").decode())


def _doa(words: list[bytes], _: Names) -> bytes:
    """Only the form without data comes here."""
    enterprise, kind, location, media_type, data = words
    if data != b"-":
        raise ValueError
    media_type = unescaped(media_type)
    return _number(enterprise, 4) + _number(kind, 4) + _number(location, 1) + len(media_type).to_bytes() + media_type


def _eui(size: int, words: list[bytes], _: Names) -> bytes:
    (address,) = words
    if not re.fullmatch(rb"(?:[\da-fA-F]{1,2}-){%d}[\da-fA-F]{1,2}" % (size - 1), address):
        raise ValueError
    return bytes(int(pair, 16) for pair in address.split(b"-"))


def _key(words: list[bytes], _: Names) -> bytes:
    """Only the forms with mnemonics or without a key come here (RFC 2535 section 7.1)."""
    flags = 0
    for flag in words[0].split(b"|"):
        flags |= int.from_bytes(_number(flag, 2, _KEY_FLAGS))
    key = base64.b64decode(b"".join(words[3:]), validate=True)
    if not key and flags & _NO_KEY != _NO_KEY:
        raise ValueError
    return flags.to_bytes(2) + _number(words[1], 1, _KEY_PROTOCOLS) + _number(words[2], 1, MNEMONICS["a"]) + key


def _locator(words: list[bytes], _: Names) -> bytes:
    preference, groups = words
    if not re.fullmatch(rb"(?:[\da-fA-F]{1,4}:){3}[\da-fA-F]{1,4}", groups):
        raise ValueError
    return _number(preference, 2) + b"".join(int(group, 16).to_bytes(2) for group in groups.split(b":"))


def _service(words: list[bytes], names: Names) -> bytes:
    return _number(words[0], 2) + names.name_from(words[1]) + service_parameters(words[2:])


def _nxt(words: list[bytes], names: Names) -> bytes:
    """RFC 2535 section 5.2: the next name, and a bitmap of the types from 1 to 127."""
    types = {int(word) if word.isdigit() else TYPES[word.decode().upper()][0] for word in words[1:]}
    if not all(0 < rtype < 128 for rtype in types):
        raise ValueError
    return names.name_from(words[0]) + sum(1 << 127 - rtype for rtype in types).to_bytes(16).rstrip(b"\0")


def _sink(words: list[bytes], _: Names) -> bytes:
    """Only the form without data comes here."""
    meaning, coding, subcoding = words
    return _number(meaning, 1) + _number(coding, 1) + _number(subcoding, 1)


_READERS: dict[str, Callable[[list[bytes], Names], bytes]] = {
    "A6": _a6,
    "ATMA": _atma,
    "DOA": _doa,
    "NXT": _nxt,
    "SINK": _sink,
    "EUI48": partial(_eui, 6),
    "EUI64": partial(_eui, 8),
    **dict.fromkeys(("KEY", "DNSKEY", "CDNSKEY", "RKEY"), _key),
    **dict.fromkeys(("L64", "NID"), _locator),
    **dict.fromkeys(("SVCB", "HTTPS"), _service),
}
_BY_HAND = {TYPES[name][0]: read for name, read in _READERS.items()}
