"""What commands ask the appliance, and what it reports. `--json` prints the reports as they are here."""

from msgspec import Struct

from appliance.sources.text import Skip

SERVICE = "/shardns.internal.Control"


class SourceReport(Struct):
    source: str
    kind: str
    rules: int
    skipped: int
    error: str | None
    skipped_lines: list[Skip]
    notes: list[str]
    progress: str | None
    age: float | None


class CheckReport(Struct):
    ok: bool
    error: str | None
    sources: list[SourceReport]


class WorkerReport(Struct):
    pid: int | None
    queries: int
    generation: int
    restarts: int


class EtcdReport(Struct):
    endpoint: str
    revision: int | None
    error: str | None


class HealthReport(Struct):
    name: str
    address: str
    check: str
    healthy: bool
    age: float | None
    stale: bool
    error: str | None


class StatusReport(Struct):
    ready: bool
    generation: int
    pid: int
    listen: list[str]
    error: str | None
    workers: list[WorkerReport]
    results: dict[str, int]
    truncated: int
    unsent: int
    sources: list[SourceReport]
    etcd: EtcdReport | None
    health: list[HealthReport]


class ReloadReport(Struct):
    generation: int


class StoreChange(Struct):
    key: str
    revision: int


class Question(Struct):
    name: bytes
    type: int
    client: str


class Explanation(Struct):
    name: str
    type: str
    client: str
    rcode: str
    answer: list[str]
    authority: list[str]
    stage: str
    reason: str
    source: str | None
    matched: str | None
    zone: str | None
    health: list[HealthReport]
