"""Converts the cache plugin."""

from appliance.config.values import Duration
from appliance.convert.cache_size import LONGEST_TTL, cache_size
from appliance.convert.conversion import Conversion
from appliance.convert.corefile.caddyfile import NO_SUCH_SETTING, Directive
from appliance.convert.corefile.server_block import ServerBlock
from appliance.convert.numbers import parse_number

# CoreDNS's defaults
_MAX_TTL, _MIN_TTL, _STALE = 3600, 5, "1h"
_CAPACITY = 9984  # of the positive cache, and of the negative one


def convert_cache(conversion: Conversion, block: ServerBlock, plugin: Directive) -> None:
    arguments = plugin.words[1:]
    max_ttl = parse_number(arguments.pop(0)) if arguments and arguments[0].isdecimal() else _MAX_TTL
    min_ttl, stale_ttl, capacities = _MIN_TTL, 0, {}
    for option in plugin.block:
        with conversion.attempt(option.place):
            match option.words:
                case ["success", capacity, *ttls] if len(ttls) <= 2:
                    capacities["success"] = parse_number(capacity)
                    max_ttl, min_ttl = [*map(parse_number, ttls), *[max_ttl, min_ttl][len(ttls) :]]
                case ["denial", capacity, *ttls]:
                    capacities["denial"] = parse_number(capacity)
                    if ttls:
                        conversion.differs(option.place, "negative answers have the same limits on TTLs as others")
                case ["serve_stale", *words]:
                    stale_ttl = min(int(Duration(words[0] if words else _STALE)), LONGEST_TTL)
                    conversion.differs(option.place, "an expired answer is served only while no upstream answers")
                case ["prefetch", *_]:
                    pass  # shardns always does it
                case _:
                    raise ValueError(NO_SUCH_SETTING)
    max_ttl = min(max_ttl, LONGEST_TTL)
    settings: dict[str, object] = {"min_ttl": min(min_ttl, max_ttl), "max_ttl": max_ttl, "stale_ttl": stale_ttl}
    if capacities:
        settings["size"] = cache_size(sum(capacities.get(kind, _CAPACITY) for kind in ("success", "denial")))
    if conversion.config.setdefault("cache", settings) != settings:
        raise ValueError("there is one cache, which has the settings of the first cache plugin")
    if arguments:
        conversion.differs(plugin.place, "every forwarded name is cached, and not only those in its zones")
    if block.directive.named("hosts", "etcdhosts", "file", "auto"):
        conversion.differs(plugin.place, "its limits on TTLs apply to forwarded answers, and not to local ones")
