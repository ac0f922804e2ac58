from collections.abc import Iterator
from typing import NamedTuple

from workers.answering.view import View

class Batch(NamedTuple):
    data: bytes
    records: int

class ZoneRecords:
    def __init__(self, view: View, apex: bytes) -> None: ...
    def stored(self) -> Iterator[Batch | bytes]: ...
    def pointers(self, first: bytes, count: int, is_classless: bool) -> Iterator[Batch | bytes]: ...
    def generated(self, first: bytes, count: int) -> Iterator[Batch]: ...
