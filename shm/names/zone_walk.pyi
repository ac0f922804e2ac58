from collections.abc import Iterator
from typing import TypeAlias

from shm.names.table import NameTable

_RRset: TypeAlias = tuple[int, int, int, list[bytes]]

def rrsets_of(table: NameTable, hash_key: bytes, owner: bytes) -> list[_RRset]: ...
def nodes_under(table: NameTable, apex: bytes, roles: int = ...) -> Iterator[list[tuple[bytes, list[_RRset]]]]: ...
def patterns_about(table: NameTable, apex: bytes) -> Iterator[list[tuple[bytes, list[_RRset]]]]: ...
