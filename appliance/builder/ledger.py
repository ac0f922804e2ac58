"""What the builder remembers in each manifest, so that a restart need not read the sources again."""

from typing import Literal

import msgspec

from appliance.sources.blocklist import Match
from appliance.sources.text import Skip

MAX_SAMPLES = 100  # of a source's skipped lines, and of its refused keys


class SourceKey(msgspec.Struct, frozen=True):
    """Sources with the same key share one segment."""

    kind: Literal["hosts", "blocklist"]
    in_store: bool
    target: str
    match: Match = "auto"


class Built(msgspec.Struct, frozen=True):
    """One version of a source, or of the name table, as a segment."""

    segment: str
    stamp: str  # differs whenever its input may have
    rules: int
    skipped: int
    samples: list[Skip]
    refused: list[str] = msgspec.field(default_factory=list)  # errors about parts of the input that it lacks


class Ledger(msgspec.Struct, frozen=True):
    sources: list[tuple[SourceKey, Built]]
    names: Built
