from pathlib import Path

from msgspec import Struct

from shm.blocklist.rules import RegexRule
from shm.segment import Format

FORMAT: Format

class Head(Struct): ...

class BlockIndex:
    @property
    def regex_rules(self) -> list[RegexRule]: ...
    def __init__(self, path: Path) -> None: ...
    def covers(self, hash_key: bytes, wire: bytes) -> bool: ...
