"""The result of converting another server's configuration."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from appliance.sources.text import Skip


class Place(NamedTuple):
    """Where a directive stands. Line 0 is for what the file leaves at its default."""

    source: str
    line: int
    directive: str


class Conversion:
    """The shardns configuration as TOML tables, with notes on where it does not do what the original did."""

    def __init__(self) -> None:
        self.config: dict[str, Any] = {}
        self._notes: dict[Skip, None] = {}

    def section(self, name: str) -> dict[str, Any]:
        section: dict[str, Any] = self.config.setdefault(name, {})
        return section

    def extend(self, section: str, key: str, values: Iterable[str]) -> None:
        """Append to a list setting those values that it does not have yet. Without any, the setting is not made."""
        if joined := list(dict.fromkeys([*self.config.get(section, {}).get(key, []), *values])):
            self.section(section)[key] = joined

    def set(self, section: str, key: str, value: object) -> None:
        """Set a single-valued setting. Raises ValueError if it already has a different value."""
        if self.section(section).setdefault(key, value) != value:
            raise ValueError(f"{section}.{key} is set already, and there is only one")

    def leave_out(self, place: Place, reason: str) -> None:
        """Record that a directive is not carried over. Its arguments are not repeated, as they may be secret."""
        self._notes[Skip(place.source, place.line, f"{place.directive[:80]} is not carried over: {reason}")] = None

    def differs(self, place: Place, how: str) -> None:
        """Record that a directive is carried over, but that some answers will not be the same."""
        self._notes[Skip(place.source, place.line, f"{place.directive[:80]} differs: {how}")] = None

    @contextmanager
    def attempt(self, place: Place) -> Iterator[None]:
        """Leave a directive out if its conversion raises ValueError, whose message is the reason."""
        try:
            yield
        except ValueError as error:
            self.leave_out(place, str(error))

    @property
    def notes(self) -> list[Skip]:
        return sorted(self._notes, key=lambda note: (note.source, note.line))
