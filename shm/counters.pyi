from enum import IntEnum

LANE_BYTES: int

class Result(IntEnum):
    LOCAL = 0
    BLOCKED = 1
    REFUSED = 2
    INVALID = 3
    DROPPED = 4

class Lane:
    def __init__(self, memory: memoryview | None = None) -> None: ...
    def results(self) -> dict[str, int]: ...
    @property
    def truncated(self) -> int: ...
    @property
    def unsent(self) -> int: ...
