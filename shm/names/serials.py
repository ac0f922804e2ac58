"""The segment of the zones' serials. It is separate from the name table, since serials are derived from that table.

Its two arrays are the zones' ids, sorted, and their serials in the same order. Only the builder uses its head.
"""

from array import array
from collections.abc import Mapping
from pathlib import Path

from shm.segment import Format, write_segment

FORMAT = Format("serials", 1)


def write_serials(path: Path, serials: Mapping[int, int], head: object) -> None:
    zones = sorted(serials)
    numbers = array("I", [serials[zone] for zone in zones])
    write_segment(path, FORMAT, head, [array("Q", zones).tobytes(), numbers.tobytes()], 2)
