"""An estimate of the most blocked names, from the workers' samples. The page shows it where there is no history."""

import asyncio
import time
from collections import Counter

from shm.board.board import Board
from shm.primitives.wire_names import name_text
from workers.ticks import until_tick

_PAUSE_SECONDS = 2
_NAMES_COUNTED = 2000
_HALF_LIFE = 300  # every so many seconds, the counts are halved


class BlockedSamples:
    def __init__(self, board: Board) -> None:
        self._board = board
        self._counts = Counter[bytes]()
        self._total = 0
        self._halved = time.monotonic()
        self._wanted = asyncio.Event()

    def configure(self, is_wanted: bool) -> None:
        self._board.sampling.value = is_wanted
        self._wanted.set() if is_wanted else self._wanted.clear()

    def top(self, hints: dict[str, str]) -> list[tuple[str, float]]:
        """The ten most blocked names, each with its share of the recent samples. Clients' ids give way to `hints`."""
        return [
            (".".join(hints.get(label, label) for label in name_text(name).split(".")), count / max(self._total, count))
            for name, count in self._counts.most_common(10)
        ]

    async def run(self) -> None:
        while await self._wanted.wait():
            self._count([name for block in self._board.counter_blocks() for name in block.take_samples()])
            await asyncio.sleep(until_tick(_PAUSE_SECONDS))

    def _count(self, names: list[bytes]) -> None:
        self._counts.update(names)
        self._total += len(names)
        if len(self._counts) > _NAMES_COUNTED:
            self._counts = Counter(dict(self._counts.most_common(_NAMES_COUNTED // 2)))
        if time.monotonic() - self._halved > _HALF_LIFE:
            self._counts = Counter({name: count // 2 for name, count in self._counts.items() if count > 1})
            self._total, self._halved = self._total // 2, time.monotonic()
