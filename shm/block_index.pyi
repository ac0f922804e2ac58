from enum import IntEnum
from pathlib import Path
from typing import Self

from shm.segment import Format

FORMAT: Format

class Policy(IntEnum):
    EXACT = 1
    SUFFIX = 2

class BlockIndex:
    def __init__(self, path: Path) -> None: ...

class BlockIndexWriter:
    def __init__(self, path: Path, hash_key: bytes, run_size: int = ...) -> None: ...
    def __enter__(self) -> Self: ...
    def __exit__(self, *exception: object) -> None: ...
    def add(self, wire: bytes, policy: Policy) -> None: ...
    def finish(self) -> int: ...
