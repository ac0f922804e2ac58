"""The kinds of value that the configuration holds. Each is made from text, or raises ValueError with the cause."""

import ipaddress
import re
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from appliance.domain_names import MAX_WIRE, ROOT, parse_name
from appliance.errors import quoted

_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_DURATION_PART = re.compile(r"(\d+(?:\.\d+)?)(ms|s|m|h|d)")
_HOST_AND_PORT = re.compile(r"\[(?P<bracketed>[^]]+)](?::(?P<after>.*))?|(?P<host>[^:]*):(?P<port>[^:]*)")


class Duration(float):
    """Seconds, from text such as "3s" or "1h30m"."""

    def __new__(cls, text: str) -> Self:
        seconds = sum(float(amount) * _UNITS[unit] for amount, unit in _DURATION_PART.findall(text))
        if _DURATION_PART.sub("", text) or not 0 < seconds <= 365 * _UNITS["d"]:
            raise ValueError(f'{quoted(text)} is not a duration such as "500ms", "3s" or "1h30m", up to a year')
        return super().__new__(cls, seconds)


class DomainName(bytes):
    def __new__(cls, text: str) -> Self:
        return super().__new__(cls, ROOT if text == "." else parse_name(text))


class Mailbox(bytes):
    """An e-mail address in the form that a SOA has it."""

    def __new__(cls, text: str) -> Self:
        user, at, domain = text.rpartition("@")
        if not at:
            return super().__new__(cls, parse_name(text))
        wire = parse_name(domain)
        if not (user.isascii() and 0 < len(user) < 64 and len(user) + len(wire) < MAX_WIRE):
            raise ValueError(f"{quoted(text)} is not an e-mail address that fits a SOA")
        return super().__new__(cls, len(user).to_bytes() + user.encode() + wire)


class Network:
    def __init__(self, text: str) -> None:
        self.addresses = ipaddress.ip_network(text)


class ListenAddress(str):
    """In one spelling for each address, so that two compare as text. The port is 53 unless given."""

    address: ipaddress.IPv4Address | ipaddress.IPv6Address
    port: int

    def __new__(cls, text: str) -> Self:
        parts = _HOST_AND_PORT.fullmatch(text)
        host = (parts["bracketed"] or parts["host"]) if parts else text
        port = (parts and (parts["after"] or parts["port"])) or "53"
        try:
            address = ipaddress.ip_address(host)
        except ValueError:
            raise ValueError(f'{quoted(text)} is not an address such as "127.0.0.1:53" or "[::]:53"') from None
        if not (port.isdecimal() and 0 < int(port) < 65536):
            raise ValueError(f"{quoted(text)} has no port between 1 and 65535")
        self = super().__new__(cls, f"[{address}]:{int(port)}" if address.version == 6 else f"{address}:{int(port)}")
        self.address, self.port = address, int(port)
        return self


class EtcdEndpoint(str):
    host: str
    port: int

    def __new__(cls, text: str) -> Self:
        url = urlsplit(text if "://" in text else f"http://{text}")
        if url.scheme != "http" or not url.hostname or url.username is not None or url.path.strip("/"):
            raise ValueError('expected an endpoint such as "http://127.0.0.1:2379"; TLS and logins are not supported')
        self = super().__new__(cls, text)
        self.host, self.port = url.hostname, url.port or 2379
        return self


class Location:
    """Where a source is: in a file or in the store."""

    def __init__(self, text: str, base: Path) -> None:
        self.written = text
        self.in_store = text.startswith("store:")
        if "\0" in text or text in ("", "store:"):
            raise ValueError(f'{quoted(text)} is neither a path nor a key such as "store:/etcdhosts"')
        if re.match(r"\w+://", text) and not self.in_store:
            raise ValueError("a URL is not supported as a source; download it to a file")
        self.target = text.removeprefix("store:") if self.in_store else str(resolve_path(text, base))


def resolve_path(text: str, base: Path) -> Path:
    if "\0" in text or not text:
        raise ValueError(f"{quoted(text)} is not a path")
    return base / (Path.home() / text[2:] if text.startswith("~/") else text)
