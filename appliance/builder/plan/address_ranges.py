"""Configured networks, in the form that the engine searches."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable, Iterator
from operator import itemgetter

from appliance.config.values import Network
from shm.manifest import Ranges

_Span = tuple[int, int]

_MAPPED = 0xFFFF << 32, (0x10000 << 32) - 1


def address_ranges(networks: Iterable[Network]) -> Ranges:
    """Sorted and disjoint ranges. An IPv6 network such as ::/0 does not include the IPv4 addresses mapped into it."""
    merged: list[_Span] = []
    for first, last in sorted(span for network in networks for span in _spans(network)):
        if merged and first <= merged[-1][1] + 1:
            merged[-1] = merged[-1][0], max(last, merged[-1][1])
        else:
            merged.append((first, last))
    return _packed(merged)


def without(ranges: Ranges, removed: Ranges) -> Ranges:
    left, kept = deque(_numbers(ranges)), list[_Span]()
    for start, end in _numbers(removed):
        while left and left[0][0] <= end:
            first, last = left.popleft()
            if first < start:
                kept.append((first, min(last, start - 1)))
            if last > end:
                left.appendleft((end + 1, last))
    return _packed([*kept, *left])


def first_outside(span: tuple[bytes, bytes], ranges: Ranges) -> bytes | None:
    """Return the first address of the span that none of the ranges has, which must not be adjacent."""
    at = bisect_right(ranges, span[0], key=itemgetter(0))
    if not at or ranges[at - 1][1] < span[0]:
        return span[0]
    return (int.from_bytes(ranges[at - 1][1]) + 1).to_bytes(16) if ranges[at - 1][1] < span[1] else None


def _spans(network: Network) -> list[_Span]:
    bits = 8 * len(network.first)
    first = int.from_bytes(network.first) + (_MAPPED[0] if bits == 32 else 0)
    last = first + (1 << bits - network.length) - 1
    if bits == 32 or not first <= _MAPPED[0] <= last:
        return [(first, last)]
    return [(start, end) for start, end in ((first, _MAPPED[0] - 1), (_MAPPED[1] + 1, last)) if start <= end]


def _numbers(ranges: Ranges) -> Iterator[_Span]:
    return ((int.from_bytes(first), int.from_bytes(last)) for first, last in ranges)


def _packed(spans: list[_Span]) -> Ranges:
    return [(first.to_bytes(16), last.to_bytes(16)) for first, last in spans]
