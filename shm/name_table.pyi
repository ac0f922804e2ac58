from enum import IntEnum
from pathlib import Path

from shm.rrset import RRset
from shm.segment import Format

FORMAT: Format

class Role(IntEnum):
    OWN = 1
    WILDCARD = 2
    ZONE = 4
    OPEN_ZONE = 8

class NameTable:
    def __init__(self, path: Path) -> None: ...

def write_name_table(path: Path, hash_key: bytes, nodes: dict[bytes, list[tuple[Role, RRset]]]) -> None: ...
