from collections.abc import Iterable

class NameGraph:
    def __init__(
        self,
        hash_key: bytes,
        inputs: list[memoryview] | list[memoryview | range],
        default_ttl: int,
        base_inputs: list[memoryview] | None = None,
        base_index: list[memoryview] | None = None,
        trees: Iterable[bytes] = (),
    ) -> None: ...
    @property
    def run_count(self) -> int: ...
    def has_owner(self, owner: bytes) -> bool: ...
    def index_arrays(self) -> list[memoryview]: ...
