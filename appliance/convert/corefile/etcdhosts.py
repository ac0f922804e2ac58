"""Converts the etcdhosts plugin's settings for etcd and for health checks."""

from appliance.config.values import Duration, EtcdEndpoint
from appliance.convert.conversion import Conversion
from appliance.convert.corefile.caddyfile import NO_SUCH_SETTING, Directive

_DEFAULT_KEY = "/etcdhosts"
_HEALTH_DURATIONS = ("interval", "timeout", "cache_ttl")
_HEALTH_COUNTS = ("max_concurrent", "failures_before_down", "success_before_up")
_POLICIES = ("return_all", "return_empty", "fallthrough")


def convert_etcdhosts(conversion: Conversion, settings: list[Directive]) -> None:
    """`settings` is the plugin's block, without what it has in common with the hosts plugin."""
    key, per_host, scheme, endpoints = _DEFAULT_KEY, False, "http://", list[str]()
    for directive in settings:
        with conversion.attempt(directive.place):
            match directive.words:
                case ["endpoint", *urls] if urls:
                    endpoints += [str(EtcdEndpoint(each)) for each in urls]
                case ["credentials", username, password]:
                    conversion.set("etcd", "username", username)
                    conversion.set("etcd", "password", password)
                case ["tls", *files] if len(files) <= 3:
                    scheme = "https://"
                    for name, file in zip(["ca"] if len(files) == 1 else ["cert", "key", "ca"], files, strict=False):
                        conversion.set("etcd", name, file)
                case ["timeout", duration]:
                    conversion.set("etcd", "timeout", _duration(duration))
                case ["storage", "single" | "perhost" as layout]:
                    per_host = layout == "perhost"
                case ["key", given]:
                    key = given
                case ["healthcheck"]:
                    _convert_health(conversion, directive.block)
                case _:
                    raise ValueError(NO_SUCH_SETTING)
    endpoints = [each if "://" in each else scheme + each for each in endpoints or ["127.0.0.1:2379"]]
    conversion.extend("etcd", "endpoints", endpoints)
    conversion.extend("hosts", "sources", [f"store:{key.rstrip('/') + '/' if per_host else key}"])


def _convert_health(conversion: Conversion, block: list[Directive]) -> None:
    for directive in block:
        with conversion.attempt(directive.place):
            match directive.words:
                case [key, duration] if key in _HEALTH_DURATIONS:
                    conversion.set("health", key, _duration(duration))
                case [key, count] if key in _HEALTH_COUNTS and count.isdecimal():
                    conversion.set("health", key, int(count))
                case ["unhealthy_policy" as key, policy] if policy in _POLICIES:
                    conversion.set("health", key, policy)
                case _:
                    raise ValueError(NO_SUCH_SETTING)


def _duration(text: str) -> str:
    """Validate a duration and return its text. A bare number is taken as seconds."""
    text += "s" * text.isdecimal()
    Duration(text)
    return text
