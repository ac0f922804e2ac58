from enum import IntEnum
from typing import NamedTuple

DEFAULT_TTL: int

class Layer(IntEnum):
    ZONE_FILE = ...
    SOURCED = ...
    INLINE = ...
    ROUTED = ...
    OVERRIDE = ...

def encode_entry(
    owner: bytes,
    role: int,
    layer: int,
    rtype: int,
    ttl: int,
    rdata: bytes,
    line: int = 0,
    weight: int = 1,
    check: int = 0,
) -> bytes: ...
def encode_heading(label: str) -> bytes: ...
def labels_in(packed: memoryview) -> list[str]: ...
def merge_documents(
    packed: memoryview, changes: dict[str, bytes | bytearray]
) -> list[bytes | bytearray | memoryview]: ...
def count_entries(packed: memoryview, headings: bool = False) -> int: ...

class Found(NamedTuple):
    label: str
    line: int
    owner: bytes
    role: int
    layer: int
    type: int
    ttl: int
    rdata: bytes

def find_entries(packed: memoryview, owner: bytes, rdata: bytes | None = None) -> list[Found]: ...
