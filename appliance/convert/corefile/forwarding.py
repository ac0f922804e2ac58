"""Converts the forward plugin.

CoreDNS gives a query to the server block with the longest matching zone, and there to the first `forward` that takes
it. That choice can change only at a domain that the Corefile names, so each such domain gets the rule that CoreDNS
would apply to it.
"""

from typing import NamedTuple

from appliance.config.values import ListenAddress, UpstreamUrl
from appliance.convert.conversion import Conversion
from appliance.convert.corefile.caddyfile import NO_SUCH_SETTING, Directive
from appliance.convert.corefile.server_block import ServerBlock, is_within, parse_zones
from appliance.convert.forward_rules import SPECIAL_NAMES, Rule, enclosing, write_rules
from appliance.convert.machine import Machine
from appliance.convert.resolv_conf import nameservers
from shm.primitives.wire_names import ROOT, is_address, name_text, suffixes

_TUNING = ("prefer_udp", "expire", "max_fails", "health_check", "max_concurrent")  # these change no answer


class _Forward(NamedTuple):
    position: int
    excepted: set[bytes]
    upstreams: tuple[str, ...]


_Forwards = dict[bytes, list[_Forward]]  # those of one server block, by the domain that each is for


def convert_forwarding(conversion: Conversion, machine: Machine, blocks: list[ServerBlock]) -> None:
    owners: dict[bytes, tuple[ServerBlock, _Forwards]] = {}
    domains: dict[bytes, None] = {}
    for block in blocks:
        forwards: _Forwards = {}
        domains |= dict.fromkeys(block.zones)
        for position, plugin in enumerate(block.directive.named("forward")):
            with conversion.attempt(plugin.place):
                upstreams = _upstreams(conversion, machine, plugin)
                excepted = parse_zones([word for each in plugin.named("except") for word in each.words[1:]])
                domain = parse_zones(plugin.words[1:2])[0]  # of a network's several zones, CoreDNS takes the first
                forwards.setdefault(domain, []).append(_Forward(position, set(excepted), upstreams))
                domains |= dict.fromkeys([domain, *excepted])
                _note_differences(conversion, block, plugin, domain)
        for zone in block.zones:
            if owners.setdefault(zone, (block, forwards))[1] != forwards:
                conversion.differs(block.directive.place, f"{name_text(zone)} is forwarded as an earlier block says")
    chosen = {domain: _choose(domain, owners) for domain in (ROOT, *domains)}
    rules = {}
    for domain, upstreams in chosen.items():
        if domain != ROOT and upstreams != next(chosen[above] for above in enclosing(domain)[1:] if above in chosen):
            rules[domain] = Rule(upstreams)
            server = next((owners[zone][0].directive for zone in enclosing(domain) if zone in owners), None)
            if server and not upstreams and not server.named("file"):
                how = f"names in {name_text(domain)} that nothing answers get NXDOMAIN, where CoreDNS gives SERVFAIL"
                conversion.differs(server.place, how)
    conversion.extend("forward", "upstreams", chosen[ROOT])
    if chosen[ROOT]:
        conversion.set("forward", "private_names", "always")
    write_rules(conversion, rules.items())


def _note_differences(conversion: Conversion, block: ServerBlock, plugin: Directive, domain: bytes) -> None:
    conversion.differs(plugin.place, "it serves only the clients in server.trusted, which has the private networks")
    if not block.directive.named("cache"):
        conversion.differs(plugin.place, "its answers are cached, although the block has no cache plugin")
    if domain == ROOT and ROOT in block.zones:
        conversion.differs(plugin.place, SPECIAL_NAMES)


def _choose(domain: bytes, owners: dict[bytes, tuple[ServerBlock, _Forwards]]) -> tuple[str, ...]:
    forwards = next((owners[zone][1] for zone in enclosing(domain) if zone in owners), {})
    matching = (each for above in suffixes(domain) for each in forwards.get(above, []))
    taking = [each for each in matching if not is_within(domain, each.excepted)]
    return min(taking, key=lambda each: each.position).upstreams if taking else ()


def _upstreams(conversion: Conversion, machine: Machine, plugin: Directive) -> tuple[str, ...]:
    if len(plugin.words) < 3:
        raise ValueError("it names no upstream")
    certificate_name, force_tcp = "", False
    for option in plugin.block:
        with conversion.attempt(option.place):
            match option.words:
                case ["tls_servername", name]:
                    certificate_name = f"#{name}"
                case ["force_tcp"]:
                    force_tcp = True
                case ["tls", authorities]:
                    conversion.set("forward", "ca", authorities)
                case ["tls", _, *_]:
                    raise ValueError("shardns shows upstreams no client certificate; forward.ca takes the authorities")
                case ["policy", _]:
                    raise ValueError("shardns asks the fastest upstream that is not failing")
                case [name, *_] if name not in ("tls", "except", *_TUNING):
                    raise ValueError(NO_SUCH_SETTING)
    upstreams = []
    for word in (each.removeprefix("dns://") for each in plugin.words[2:]):
        is_file = "://" not in word and not is_address(word) and ("/" in word or word.endswith(".conf"))
        for target in nameservers(conversion, machine, plugin.place, word) if is_file else [word]:
            if target.startswith("tls://"):
                target += certificate_name
            elif force_tcp:
                target = f"tcp://{ListenAddress(target)}"
            UpstreamUrl(target)
            upstreams.append(target)
    return tuple(dict.fromkeys(upstreams))
