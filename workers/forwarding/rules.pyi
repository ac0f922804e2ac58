from shm.manifest import Forwarding
from workers.forwarding.upstream import Upstream

class Rules:
    def __init__(self, settings: Forwarding | None, upstreams: list[Upstream]) -> None: ...
    @property
    def upstreams(self) -> list[Upstream]: ...
