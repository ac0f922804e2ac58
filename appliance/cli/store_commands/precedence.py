"""Notes that say when other data wins over a rule, a host or a record that a command has changed.

An appliance that serves the change is asked, since only it has the lists at hand. Otherwise the notes come from the
store and the configuration. No upstream is ever asked.
"""

import contextlib

from appliance.cli.invocation import Invocation
from appliance.config.load import inline_hosts
from appliance.config.schema import Config
from appliance.config.zone_files import find_zones
from appliance.errors import OperatorError
from appliance.protocol.client import call
from appliance.protocol.messages import Explanation
from appliance.sources.domain_names import parse_owner
from appliance.sources.hosts import read_hosts
from appliance.sources.lists.stored import StoredRule
from appliance.sources.zones.errors import sealed_cause
from appliance.store.interface import read_one
from appliance.store.rules import rules_over
from shm.primitives.rrset import AAAA, CNAME, DS, NS, A
from shm.primitives.wire_names import MAX_WIRE, WILDCARD_LABEL, name_text, suffixes

_NOTE_SECONDS = 5  # a note is not worth a long wait
_LOCAL_STAGES = ("local", "zone", "delegated", "route", "pattern")
_BY_RULE = ("blocked", "rewritten")


async def refuse_if_sealed(invocation: Invocation, name: bytes, what: str) -> None:
    """Raise OperatorError if the running appliance has the name in a zone that is served with its file's signatures."""
    try:
        (report,) = await _decide(invocation, [name])
    except OperatorError:  # the appliance leaves it out when it reads it
        return
    if report.signed == "file" and report.zone:
        raise OperatorError(f"{what} is refused, since {sealed_cause(report.zone)}")


async def record_notes(invocation: Invocation, name: bytes, rtype: int) -> list[str]:
    """Say what a record that is about to be added will hide, or be hidden by."""
    try:
        (report,) = await _decide(invocation, [name])
    except OperatorError:
        return []
    if report.stage == "delegated" and rtype not in (A, AAAA, NS, DS):
        return [f"this record has no effect: {report.matched} is delegated to other servers"]
    if (report.matched or "").startswith("*.") and report.matched != report.name and rtype not in (A, AAAA, CNAME):
        return [f"{report.name} is no longer covered by {report.matched}, and has only its own records now"]
    hides = rtype == NS and report.answer and report.zone != report.name
    return [f"this delegation hides the records at and below {report.name}"] if hides else []


def host_notes(config: Config, owner: bytes) -> list[str]:
    winner = _configured_name(config, owner)
    return [f"this host has no effect: {winner} has the name {name_text(owner)}, and hides it"] if winner else []


async def rule_notes(invocation: Invocation, rule: StoredRule, allows: bool) -> list[str]:
    """Say which names a new rule does not decide: its own name, the names below it, or both."""
    name = parse_owner(rule.name)
    # The name *.NAME stands for the names below, since no rule can be for that name alone.
    names = [name] if rule.exact or len(WILDCARD_LABEL + name) > MAX_WIRE else [name, WILDCARD_LABEL + name]
    if reports := await _ask(invocation, names):
        own_list = f"store:{invocation.layout.block}"
        causes = [_cause(report, allows, own_list if rule.addresses else None) for report in reports]
    else:
        causes = [None if allows else await _cause_without_lists(invocation, each) for each in names]
    if all(causes):
        return [f"this rule has no effect: {'; '.join(dict.fromkeys(filter(None, causes)))}"]
    parts = zip((f"{rule.name} itself", f"the names below {rule.name}"), causes, strict=False)
    return [f"this rule has no effect on {part}: {cause}" for part, cause in parts if cause]


async def removal_notes(invocation: Invocation, name: str, allows: bool) -> list[str]:
    """Say if another rule goes on doing what the removed rule did."""
    return [
        f"{name} is still {'allowed' if allows else report.stage} by {_rule(report)}"
        for report in await _ask(invocation, [parse_owner(name)])
        if report.source and report.stage not in _LOCAL_STAGES and (report.stage not in _BY_RULE) == allows
    ]


async def _decide(invocation: Invocation, names: list[bytes]) -> list[Explanation]:
    return await call(invocation.config.server.state_dir, "Decide", names, list[Explanation], _NOTE_SECONDS)


async def _ask(invocation: Invocation, names: list[bytes]) -> list[Explanation]:
    """Return how the appliance decides each name, or nothing if it cannot tell."""
    if invocation.is_served:
        with contextlib.suppress(OperatorError):
            return await _decide(invocation, names)
    return []


def _rule(report: Explanation) -> str:
    return f"rule {report.matched} in {report.source}"


def _cause(report: Explanation, allows: bool, sinkhole_list: str | None) -> str | None:
    """Return what wins over the new rule. If it has addresses of its own, `sinkhole_list` is its list."""
    if report.stage in _LOCAL_STAGES:
        place = report.source or (f"zone {report.zone}" if report.zone else "a reverse zone")
        return f"local names come first, and {place} answers"
    if report.stage != "blocked":
        return f"the allow {_rule(report)} wins" if report.source and not allows else None
    if allows:
        return f"the $important block {_rule(report)} wins"
    return f"the block {_rule(report)} wins, with its answer" if sinkhole_list not in (None, report.source) else None


async def _cause_without_lists(invocation: Invocation, name: bytes) -> str | None:
    """Return what wins over a block rule for the name, of all that can be known without reading a source."""
    config, layout, above = invocation.config, invocation.layout, suffixes(name)
    zones = {bytes(zone.name): zone for zone in config.zone}
    with contextlib.suppress(OperatorError):
        zones = {bytes(zone.name): zone for zone in find_zones(config).zones}
    zone = next((zones[suffix] for suffix in reversed(above) if suffix in zones), None)
    place = _configured_name(config, name) or (zone and not zone.fallthrough and f"zone {name_text(zone.name)}")
    host_key = layout.hosts + name_text(name)
    try:
        host = await read_one(invocation.store, host_key)
        allowing = await rules_over(invocation.store, layout.allow, name)
    except OperatorError:  # the rule is stored, so a note is no reason to fail
        return None
    if place or host.values:
        return f"local names come first, and {place or f'store:{host_key}'} answers"
    if not allowing:
        return None
    return f"the allow rule {'' if allowing[0].exact else '*.'}{allowing[0].name} in store:{layout.allow} wins"


def _configured_name(config: Config, owner: bytes) -> str | None:
    """Return the part of the configuration that gives addresses to exactly this name, if one does."""
    if any(owner in route.names for route in config.route):
        return "a [[route]]"
    lines = (host.line for host in read_hosts(inline_hosts(config))[0] if host.owner == owner)
    return next((f"hosts.inline:{line}" for line in lines), None)
