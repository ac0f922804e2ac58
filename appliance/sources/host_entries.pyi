from collections.abc import Callable

from appliance.sources.entry_list import EntryList

class HostEntries(EntryList):
    def __init__(self, layer: int) -> None: ...
    @property
    def count(self) -> int: ...
    def add(self, owner: bytes, address: bytes, weight: int, ttl: int, check: int, line: int) -> bool | None: ...
    def add_lines(
        self,
        chunk: bytes,
        number: int,
        options_in: Callable[[bytes], tuple[int, int] | None],
        add_other: Callable[[int, bytes], None],
    ) -> None: ...
