"""Turns a cache's capacity in entries into a size in bytes."""

_BYTES_PER_ENTRY = 200  # including the entry's share of the index
_SMALLEST_KB, _LARGEST_KB = 256, 128_000_000

LONGEST_TTL = 604800  # the most that cache.max_ttl and cache.stale_ttl take


def cache_size(entries: int) -> str:
    return f"{min(max(entries * _BYTES_PER_ENTRY // 1000, _SMALLEST_KB), _LARGEST_KB)}kB"
