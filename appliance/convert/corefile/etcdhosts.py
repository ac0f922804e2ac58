"""Converts the etcdhosts plugin."""

from appliance.config.values import DomainName, Duration, EtcdEndpoint
from appliance.convert.conversion import Conversion
from appliance.convert.corefile.caddyfile import Directive
from appliance.sources.hosts import read_hosts
from appliance.sources.text import Document, SourceError
from shm.primitives.wire_names import ROOT, is_address, name_text, suffixes

_DEFAULT_KEY = "/etcdhosts"
_HEALTH_DURATIONS = ("interval", "timeout", "cache_ttl")
_HEALTH_COUNTS = ("max_concurrent", "failures_before_down", "success_before_up")
_POLICIES = ("return_all", "return_empty", "fallthrough")


def parse_zone(text: str) -> bytes:
    return bytes(DomainName(text))


class Etcdhosts:
    """Converts one `etcdhosts` block."""

    def __init__(self, conversion: Conversion) -> None:
        self._conversion = conversion
        self._key, self._per_host, self._secure = _DEFAULT_KEY, False, False
        self._endpoints: list[str] = []
        self._hosts: list[str] = []
        self._fallthrough: list[bytes] = []  # the zones that fall through

    def convert(self, plugin: Directive, zones: list[bytes]) -> None:
        conversion = self._conversion
        for directive in plugin.block:
            try:
                self._setting(directive)
            except (ValueError, SourceError) as error:
                conversion.leave_out(directive.line, directive.words[0], str(error))
        if self._hosts:
            hosts = conversion.section("hosts")
            hosts["inline"] = hosts.get("inline", "") + "".join(self._hosts)
        scheme = "https://" if self._secure else "http://"
        endpoints = [scheme + each if "://" not in each else each for each in self._endpoints or ["127.0.0.1:2379"]]
        conversion.extend("etcd", "endpoints", endpoints)
        conversion.extend("hosts", "sources", [f"store:{self._key.rstrip('/') + '/' if self._per_host else self._key}"])
        below = [zone for zone in self._fallthrough if zone not in zones and set(suffixes(zone)) & set(zones)]
        if ROOT in zones and ROOT in self._fallthrough:
            zones = [zone for zone in zones if zone != ROOT]
            conversion.leave_out(plugin.line, "the zone .", "outside a [[zone]], hosts go to server.trusted alone")
            below = []
        for zone in zones + below:
            entry = {"name": name_text(zone), "fallthrough": bool(set(suffixes(zone)) & set(self._fallthrough))}
            if all(each["name"] != entry["name"] for each in conversion.config.setdefault("zone", [])):
                conversion.config["zone"].append(entry)

    def _setting(self, directive: Directive) -> None:
        conversion = self._conversion
        match directive.words:
            case ["endpoint", *endpoints] if endpoints:
                self._endpoints += [str(EtcdEndpoint(each)) for each in endpoints]
            case ["credentials", username, password]:
                conversion.set("etcd", "username", username)
                conversion.set("etcd", "password", password)
            case ["tls", *files] if len(files) <= 3:
                self._secure = True
                for key, file in zip(["ca"] if len(files) == 1 else ["cert", "key", "ca"], files, strict=False):
                    conversion.set("etcd", key, file)
            case ["timeout", duration]:
                conversion.set("etcd", "timeout", _duration(duration))
            case ["storage", "single" | "perhost" as layout]:
                self._per_host = layout == "perhost"
            case ["key", key]:
                self._key = key
            case ["ttl", seconds] if seconds.isdecimal():
                conversion.set("hosts", "ttl", int(seconds))
            case ["fallthrough", *zones]:
                self._fallthrough = [parse_zone(zone) for zone in zones] or [ROOT]
            case ["healthcheck"]:
                self._health(directive.block)
            case ["inline"]:
                self._inline(directive.block)
            case [first, _, *_] if is_address(first):
                self._inline([directive])
            case _:
                raise ValueError("shardns has no such setting, or its arguments are wrong")

    def _health(self, block: list[Directive]) -> None:
        for directive in block:
            try:
                match directive.words:
                    case [key, duration] if key in _HEALTH_DURATIONS:
                        self._conversion.set("health", key, _duration(duration))
                    case [key, count] if key in _HEALTH_COUNTS and count.isdecimal():
                        self._conversion.set("health", key, int(count))
                    case ["unhealthy_policy" as key, policy] if policy in _POLICIES:
                        self._conversion.set("health", key, policy)
                    case _:
                        raise ValueError("shardns has no such setting, or its arguments are wrong")
            except ValueError as error:
                self._conversion.leave_out(directive.line, directive.words[0], str(error))

    def _inline(self, lines: list[Directive]) -> None:
        for directive in lines:
            text = " ".join(directive.words + directive.comment) + "\n"
            try:
                read_hosts(Document("inline", data=text.encode()))
                self._hosts.append(text)
            except (SourceError, UnicodeError) as error:
                self._conversion.leave_out(directive.line, directive.words[0], str(error))


def _duration(text: str) -> str:
    """Validate a duration and return its text. A bare number is taken as seconds."""
    text += "s" * text.isdecimal()
    Duration(text)
    return text
