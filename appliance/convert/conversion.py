"""What a converter fills in."""

from typing import Any

from appliance.sources.text import Skip


class Conversion:
    def __init__(self, label: str) -> None:
        self.config: dict[str, Any] = {}
        self.left_out: list[Skip] = []
        self._label = label

    def section(self, name: str) -> dict[str, Any]:
        section: dict[str, Any] = self.config.setdefault(name, {})
        return section

    def extend(self, section: str, key: str, values: list[Any]) -> None:
        held = self.section(section).setdefault(key, [])
        for value in values:
            if value not in held:
                held.append(value)

    def set(self, section: str, key: str, value: object) -> None:
        if self.section(section).setdefault(key, value) != value:
            raise ValueError(f"{section}.{key} is set already, and there is only one")

    def leave_out(self, line: int, directive: str, reason: str) -> None:
        """Its arguments are never shown, as they may be secret."""
        self.left_out.append(Skip(self._label, line, f"{directive[:80]} is not carried over: {reason}"))
