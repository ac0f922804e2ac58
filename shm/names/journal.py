"""The journal, from which a secondary is sent only what has changed (IXFR).

It holds no records of zones, but what is needed to undo each recent generation. The manifest lists its segments, oldest
first, and each has a list of steps as its head.
"""

import msgspec

from shm.segment import Format

FORMAT = Format("journal", 1)

MAX_NAMES = 20_000  # in one step; past that, sending the whole zones costs less


class Step(msgspec.Struct, array_like=True, frozen=True):
    """How things stood before one generation, as far as it changed them."""

    serials: dict[int, int]  # by zone id; only those that mean the same content on every appliance
    nodes: bytes  # as in a name table
