"""Assigns a counter slot to each metric label. A label keeps its slot, so its count carries on through every change."""

from collections.abc import Hashable
from typing import Generic, TypeVar

_Label = TypeVar("_Label", bound=Hashable)


class LabelSlots(Generic[_Label]):
    """Slot 0 has the label `blank`, and is never shown. It takes the counts of all labels that find no free slot."""

    def __init__(self, known: list[_Label], blank: _Label, room: int, counting: bool) -> None:
        """`known` are the last generation's labels. They can be forgotten only before any worker is `counting`."""
        kept = known if known and (counting or len(known) < room // 2) else [blank]
        self._slots, self._room = {label: slot for slot, label in enumerate(kept)}, room

    def slot(self, label: _Label) -> int:
        if len(self._slots) < self._room:
            self._slots.setdefault(label, len(self._slots))
        return self._slots.get(label, 0)

    @property
    def labels(self) -> list[_Label]:
        return list(self._slots)
