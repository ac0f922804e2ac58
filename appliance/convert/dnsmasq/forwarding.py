"""Writes the upstreams, the rules for domains, and the settings that keep names from being forwarded."""

from appliance.config.values import DomainName
from appliance.convert.conversion import Conversion
from appliance.convert.dnsmasq.domains import PLAIN_NAMES, Domains
from appliance.convert.dnsmasq.options import Options
from appliance.convert.forward_rules import SPECIAL_NAMES, Rule, enclosing, write_rules
from appliance.convert.machine import Machine
from appliance.convert.resolv_conf import nameservers
from shm.primitives.wire_names import ROOT, suffixes

_MAX_UPSTREAMS = 16  # in one list
_NOT_BOGUS = [bytes(DomainName(name)) for name in ("local", "home.arpa")]  # private_names has these, bogus-priv not
_REVERSE_TREES = {bytes(DomainName(name)) for name in ("in-addr.arpa", "ip6.arpa")}
_ARPA = bytes(DomainName("arpa"))


def convert_forwarding(options: Options, conversion: Conversion, machine: Machine) -> None:
    domains = Domains(options, conversion)
    _add_resolv_conf(options, conversion, machine, domains)
    _convert_plain_names(options, conversion, domains)
    for domain in domains.table.values():
        if len(domain.servers) > _MAX_UPSTREAMS:
            conversion.differs(domain.places[-1], f"only a domain's first {_MAX_UPSTREAMS} servers are asked")
            domain.servers = dict.fromkeys(list(domain.servers)[:_MAX_UPSTREAMS])
    rules = {key: domains.rule(key) for key in domains.table}
    if ROOT in domains.table:
        conversion.extend("forward", "upstreams", domains.table[ROOT].servers)
    _convert_private_names(options, conversion, domains, rules)
    _note_differences(conversion, domains, rules)
    if rules.get(ROOT) == Rule():
        del rules[ROOT]
    write_rules(conversion, rules.items(), rebind_protection=bool(options.take("stop-dns-rebind")))
    place = options.default("forwarding")
    conversion.differs(place, SPECIAL_NAMES)
    if "upstreams" not in conversion.section("forward"):
        conversion.differs(place, "without general upstreams, local and private names are denied instead of refused")


def _add_resolv_conf(options: Options, conversion: Conversion, machine: Machine, domains: Domains) -> None:
    files = [(option.place, option.value) for option in options.take("resolv-file")]
    if options.take("no-resolv"):
        return
    for place, path in files or [(options.default("resolv.conf"), "/etc/resolv.conf")]:
        with conversion.attempt(place):
            if path:
                servers = nameservers(conversion, machine, place, path)
                domains.table[ROOT].servers |= dict.fromkeys(servers)
                domains.table[ROOT].places.append(place)
            if len(files) > 1:
                conversion.differs(place, "the servers of all these files are asked, and not only those of the newest")


def _convert_plain_names(options: Options, conversion: Conversion, domains: Domains) -> None:
    if options.take("domain-needed"):
        conversion.set("forward", "plain_names", False)
    if plain := domains.table.pop(PLAIN_NAMES, None):
        only_local = not (plain.address_place or plain.servers or plain.has_general_servers)
        for place in plain.places:
            if only_local:
                conversion.set("forward", "plain_names", False)
                conversion.differs(place, "for names without a dot, only A and AAAA queries are held back")
            else:
                conversion.leave_out(place, "names without a dot cannot have a rule of their own")


def _convert_private_names(
    options: Options, conversion: Conversion, domains: Domains, rules: dict[bytes, Rule]
) -> None:
    bogus = options.last("bogus-priv")
    conversion.set("forward", "private_names", "never" if bogus else "always")
    if not bogus:
        return
    conversion.differs(bogus.place, "all names and types in private reverse zones are held back, and 100.64.0.0/10 too")
    for key, rule in rules.items():
        if rule.upstreams is None and (key == _ARPA or not _REVERSE_TREES.isdisjoint(enclosing(key))):
            how = "private addresses in it are forwarded in spite of bogus-priv"
            conversion.differs(domains.table[key].places[0], how)
    rules |= {key: domains.rule(key) for key in _NOT_BOGUS}


def _note_differences(conversion: Conversion, domains: Domains, rules: dict[bytes, Rule]) -> None:
    """The two servers do not always agree on whether a name exists when a domain's addresses do not answer for it."""
    forward = conversion.section("forward")
    for key, domain in domains.table.items():
        is_denied = rules[key].upstreams == () and not domains.searched(key)[-1].address_place
        is_denied |= "plain_names" in forward and len(suffixes(key)) <= 2
        is_denied |= forward["private_names"] == "never" and key == ROOT
        if domain.address_place and is_denied:
            how = "a type without an address gets NODATA where dnsmasq gives NXDOMAIN"
            conversion.differs(domain.address_place, how)
        if rules[key].upstreams != () and not rules[key].addresses:
            above = (domains.table[each].address_place for each in enclosing(key) if each in domains.table)
            if place := next(filter(None, above), None):
                how = "an upstream's NXDOMAIN for a name in its domains is passed on, where dnsmasq gives NODATA"
                conversion.differs(place, how)
