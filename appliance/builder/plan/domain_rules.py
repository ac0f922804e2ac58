"""Turns `[[forward.rule]]` and the built-in rules for special names into the rules that the engine looks up."""

from collections.abc import Iterator

from msgspec.structs import replace

from appliance.builder.plan import special_names
from appliance.builder.plan.server_sets import for_private_names, set_id
from appliance.config.schema import Config, Forward, ForwardRule
from shm.domain_rules import NO_SERVERS, DomainRule, DomainRules, Servers
from shm.primitives.rrset import AAAA, A, encode_rrset
from shm.primitives.wire_names import ROOT, WILDCARD_LABEL, suffixes

_LOOPBACK = bytes([127, 0, 0, 1]), (1).to_bytes(16)


def domain_rules(config: Config) -> DomainRules:
    """The rules that do no more than name upstreams for a domain are left to `Forwarding.domains`."""
    forward, ttl = config.forward, config.hosts.ttl
    written = [_rule_for(forward, rule, ttl) for rule in forward.rule]
    root = _rule_for(forward, next((each for each in forward.rule if ROOT in each.domains), ForwardRule([])), ttl)
    root = replace(root, domains=[ROOT], protects=_root_protects(forward))
    return DomainRules(
        rules=[*(rule for rule in written if not _only_names_upstreams(rule)), root, *_built_in(config, root)],
        unprotected=[bytes(each.domain) for each in forward.rebind_allow if each.domain],
        keeps_plain_names=not forward.plain_names,
    )


def _rule_for(forward: Forward, rule: ForwardRule, ttl: int) -> DomainRule:
    servers = Servers.GENERAL if rule.upstreams is None else Servers.OWN if rule.upstreams else Servers.NONE
    usually_protects = forward.rebind_protection and servers == Servers.GENERAL
    return DomainRule(
        domains=list(map(bytes, rule.domains)),
        servers=servers,
        set_id=set_id(forward, rule.upstreams or ()),
        protects=usually_protects if rule.rebind_protection is None else rule.rebind_protection,
        ipv4=_rrset(A, ttl, [bytes(each) for each in rule.addresses if len(each) == 4]),
        ipv6=_rrset(AAAA, ttl, [bytes(each) for each in rule.addresses if len(each) == 16]),
        has_all_names=bool(rule.addresses),
    )


def _rrset(rtype: int, ttl: int, addresses: list[bytes]) -> bytes:
    return encode_rrset(rtype, ttl, dict.fromkeys(addresses)) if addresses else b""


def _only_names_upstreams(rule: DomainRule) -> bool:
    return rule == DomainRule(rule.domains, Servers.OWN, rule.set_id)


def _root_protects(forward: Forward) -> bool:
    """The upstreams of a rule for the root are asked for any name, so they count as general ones."""
    own = next((rule.rebind_protection for rule in forward.rule if ROOT in rule.domains), None)
    return forward.rebind_protection if own is None else own


def _built_in(config: Config, root: DomainRule) -> Iterator[DomainRule]:
    """A written rule for the same domain replaces one of these. For the private names, so does a rule above them."""
    forward, ttl = config.forward, config.hosts.ttl
    written = {bytes(domain) for rule in forward.rule for domain in rule.domains} - {ROOT}
    here = DomainRule([], Servers.NONE, is_built_in=True)
    loopback = replace(here, ipv4=_rrset(A, ttl, [_LOOPBACK[0]]), ipv6=_rrset(AAAA, ttl, [_LOOPBACK[1]]))
    for rule in (
        replace(loopback, domains=[special_names.LOCALHOST], has_all_names=True),
        replace(here, domains=special_names.NONEXISTENT),
        replace(here, domains=[special_names.RESOLVER_ARPA], has_all_names=True, is_zone=True),
    ):
        yield replace(rule, domains=[domain for domain in rule.domains if domain not in written])

    if forward.private_names == "always":
        return
    private = replace(root, protects=False, is_built_in=not (root.has_all_names or root.servers == Servers.NONE))
    if root.servers == Servers.GENERAL:
        private = replace(private, servers=Servers.NONE if forward.private_names == "never" else Servers.PRIVATE)
    elif root.servers == Servers.OWN:
        urls = next(rule.upstreams or [] for rule in forward.rule if ROOT in rule.domains)
        number = set_id(forward, for_private_names(forward, urls))
        private = replace(private, servers=Servers.NONE if number == NO_SERVERS else Servers.OWN, set_id=number)
    for zones, is_zone in ((special_names.PRIVATE_ZONES, private.is_built_in), ([special_names.MULTICAST], False)):
        yield replace(private, domains=[zone for zone in zones if not _is_covered(zone, written)], is_zone=is_zone)


def _is_covered(name: bytes, domains: set[bytes]) -> bool:
    *above, _ = suffixes(name)
    return name in domains or any(each in domains or WILDCARD_LABEL + each in domains for each in above)
