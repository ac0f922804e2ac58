"""Times the periodic work of all processes to fall together.

Most of the cost of such work is that of waking a processor and refilling its caches, and they then share that.
"""

from time import monotonic

_EARLY = 0.1  # of a period; a timer may fire a little before its tick, which must not then be waited for again


def until_tick(period: float) -> float:
    """Return the seconds until the monotonic clock is next at a multiple of `period`."""
    early = _EARLY * period
    return period - (monotonic() + early) % period + early
