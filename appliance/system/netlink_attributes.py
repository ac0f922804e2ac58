"""Writing and reading the attributes of netlink messages."""

import struct
from collections.abc import Iterator

_NESTED = 0x8000


def attribute(kind: int, data: bytes) -> bytes:
    return struct.pack("=HH", 4 + len(data), kind) + data + bytes(-len(data) % 4)


def nested(kind: int, *attributes: bytes) -> bytes:
    return attribute(kind | _NESTED, b"".join(attributes))


def text(kind: int, name: str) -> bytes:
    return attribute(kind, name.encode() + b"\0")


def parse(data: bytes) -> dict[int, bytes]:
    """Parse netlink attributes into their data by type. If a type occurs more than once, the first is kept."""
    return dict(reversed(list(split(data))))


def split(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the type and the data of each netlink attribute."""
    while len(data) >= 4:
        size, kind = struct.unpack_from("=HH", data)
        yield kind & 0x3FFF, data[4:size]
        data = data[max(size + -size % 4, 4) :]
