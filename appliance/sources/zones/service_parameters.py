"""Reads the parameters of SVCB and HTTPS records (RFC 9460 sections 2.1, 7 and 8, and appendix A)."""

import base64
import re
import socket
from functools import lru_cache

_MANDATORY, _ALPN, _NO_DEFAULT_ALPN, _PORT, _IPV4HINT, _ECH, _IPV6HINT = range(7)
_NAMES = b"mandatory alpn no-default-alpn port ipv4hint ech ipv6hint dohpath ohttp"
_KEYS = {name: number for number, name in enumerate(_NAMES.split())}
_ESCAPE = re.compile(rb"\\(\d{1,3}|.|$)", re.DOTALL)
_ITEM = re.compile(rb"(?:[^,\\]|\\.)+", re.DOTALL)


def service_parameters(words: list[bytes]) -> bytes:
    """Return their wire form. Raises ValueError, OSError or OverflowError if they are not valid."""
    values: dict[int, bytes] = {}
    for word in words:
        key, value = _parameter(word)
        if key in values:
            raise ValueError
        values[key] = value
    listed = values.get(_MANDATORY, b"")
    needed = {int.from_bytes(listed[at : at + 2]) for at in range(0, len(listed), 2)}
    if needed - values.keys() or _MANDATORY in needed or (_NO_DEFAULT_ALPN in values and _ALPN not in values):
        raise ValueError
    return b"".join(key.to_bytes(2) + len(value).to_bytes(2) + value for key, value in sorted(values.items()))


def unescaped(word: bytes) -> bytes:
    """Return a character string's bytes, without its quotes and escapes."""

    def decode(escape: re.Match[bytes]) -> bytes:
        if len(escape[1]) != (3 if escape[1].isdigit() else 1):
            raise ValueError
        return int(escape[1]).to_bytes() if escape[1].isdigit() else escape[1]

    return _ESCAPE.sub(decode, word[1:-1] if word.startswith(b'"') else word)


@lru_cache(maxsize=1024)
def _parameter(word: bytes) -> tuple[int, bytes]:
    """Return its key and value. Most records of a zone repeat the same few, such as alpn=h2."""
    name, _, written = word.partition(b"=")
    key, text = _key(name), unescaped(written)
    if key <= _IPV6HINT and name not in _KEYS:  # dnspython checks those that are in wire form
        raise ValueError
    return key, _value(key, text) if name in _KEYS else text


def _key(name: bytes) -> int:
    if name not in _KEYS and not re.fullmatch(rb"key(?:0|[1-9]\d{0,4})", name):
        raise ValueError
    return _KEYS[name] if name in _KEYS else int(name[3:])


def _value(key: int, text: bytes) -> bytes:
    if key == _MANDATORY:
        keys = sorted(map(_key, _items(text)))
        if len(set(keys)) < len(keys):
            raise ValueError
        return b"".join(each.to_bytes(2) for each in keys)
    if key == _ALPN:
        return b"".join(len(item).to_bytes() + item for item in _items(text))
    if key in (_IPV4HINT, _IPV6HINT):
        family = socket.AF_INET if key == _IPV4HINT else socket.AF_INET6
        return b"".join(socket.inet_pton(family, item.decode()) for item in _items(text))
    if key == _ECH:
        return base64.b64decode(text, validate=True)
    if (key == _PORT and not text.isdigit()) or (key in (_NO_DEFAULT_ALPN, _KEYS[b"ohttp"]) and text):
        raise ValueError
    return int(text).to_bytes(2) if key == _PORT else text


def _items(text: bytes) -> list[bytes]:
    items = _ITEM.findall(text)
    if not items or b",".join(items) != text:
        raise ValueError
    return [re.sub(rb"(?s)\\(.)", rb"\1", item) for item in items]
