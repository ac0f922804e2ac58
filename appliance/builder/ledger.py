"""What the builder remembers in each manifest, so that a restart need not read the sources again."""

from typing import Literal

import msgspec

from appliance.config.values import Place
from appliance.sources.text import Skip

Kind = Literal["hosts", "zone", "blocklist"]


class SourceKey(msgspec.Struct, frozen=True):
    """Sources with the same key share one segment, and one last good version."""

    kind: Kind
    place: Place
    target: str
    variant: tuple[str, ...] = ()  # a list's match and format; a zone's name


class Built(msgspec.Struct, frozen=True):
    """One version of a source, or of the name table, as a segment."""

    segment: str  # empty for a source that has nothing and needs none
    stamp: str  # differs whenever its input may have
    rules: int = 0
    skipped: int = 0
    samples: list[Skip] = msgspec.field(default_factory=list)
    refused: list[str] = msgspec.field(default_factory=list)  # errors about parts of the input that it lacks
    notes: list[str] = msgspec.field(default_factory=list)


class Ledger(msgspec.Struct, frozen=True):
    sources: list[tuple[SourceKey, Built]]
    names: Built
