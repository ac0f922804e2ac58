"""Converts the options for the cache and for the TTLs of forwarded answers."""

from appliance.convert.cache_size import LONGEST_TTL, cache_size
from appliance.convert.conversion import Conversion
from appliance.convert.dnsmasq.options import Options
from appliance.convert.numbers import parse_number

_HIGHEST_MIN_TTL = 3600  # dnsmasq lowers a higher min-cache-ttl to this


def number_of(options: Options, conversion: Conversion, name: str) -> int | None:
    """Return the value of a numeric option, or None if it is not given or is no number."""
    if option := options.last(name):
        with conversion.attempt(option.place):
            return parse_number(option.value)
    return None


def convert_cache(options: Options, conversion: Conversion) -> None:
    cache = conversion.section("cache")
    highest = [number_of(options, conversion, name) for name in ("max-ttl", "max-cache-ttl")]
    cache["max_ttl"] = min(filter(None, [*highest, LONGEST_TTL]))  # to dnsmasq, 0 is no limit
    entries = number_of(options, conversion, "cache-size")
    if entries is not None:
        cache["size"] = cache_size(entries)
    if entries == 0:
        cache["max_ttl"] = 0
        conversion.differs(options.take("cache-size")[-1].place, "without a cache, forwarded answers have a TTL of 0")
    if lowest := number_of(options, conversion, "min-cache-ttl"):
        cache["min_ttl"] = min(lowest, _HIGHEST_MIN_TTL, cache["max_ttl"])
    for option in options.take("min-cache-ttl", "max-cache-ttl"):
        if option.value.strip("0"):
            conversion.differs(option.place, "it applies to every forwarded answer, and not only to one from the cache")
    cache["stale_ttl"] = 0
    if stale := options.last("use-stale-cache"):
        with conversion.attempt(stale.place):
            cache["stale_ttl"] = min(parse_number(stale.value or "86400") or LONGEST_TTL, LONGEST_TTL)
            conversion.differs(stale.place, "an expired answer is served only while no upstream answers")
