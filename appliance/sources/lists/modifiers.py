"""Parses the modifiers after the `$` of an AdGuard rule."""

import re
from typing import NamedTuple

from appliance.errors import quoted
from appliance.sources.domain_names import parse_address, parse_name, parse_owner, parse_type
from appliance.sources.lists.networks import network_in
from shm.blocklist.rules import Kind, Mode, RegexRule, Rule
from shm.primitives.wire_names import is_address, name_text

_MODIFIER = re.compile(r"(?:\\.|[^,\\])*\\?")
_CLIENT = re.compile(r"(?:\\.|[^|\\])+")
_RCODES = {"NOERROR": Mode.NODATA, "NXDOMAIN": Mode.NXDOMAIN, "REFUSED": Mode.REFUSED, "SERVFAIL": Mode.SERVFAIL}
_SIZES = {"A": 4, "AAAA": 16}


class Modifiers(NamedTuple):
    """The conditions are the fields of the same names in RegexRule."""

    kind: int
    answer: Rule | None = None  # that of $dnsrewrite
    types: tuple[int, ...] = ()
    other_types: tuple[int, ...] = ()
    spared: tuple[str, ...] = ()
    clients: tuple[str, ...] = ()
    other_clients: tuple[str, ...] = ()

    @property
    def has_conditions(self) -> bool:
        return any(self[2:])

    def regex_rule(self, text: str, regex: str, literal: bytes = b"") -> RegexRule:
        conditions = self.types, self.other_types, self.spared, self.clients, self.other_clients
        return RegexRule(text, regex, literal, self.kind, *conditions)


def read_modifiers(text: str, kind: int) -> Modifiers:
    """The result has `kind` with the modifiers' bits added."""
    types, other_types, spared, clients, other_clients = set[int](), set[int](), set[str](), set[str](), set[str]()
    answer = None
    for modifier in filter(None, _MODIFIER.findall(text)):
        name, _, value = modifier.strip().partition("=")
        match name.lower():
            case "important" | "badfilter" if not value:
                kind |= Kind.IMPORTANT if name.lower() == "important" else Kind.CANCELS
            case "dnstype":
                for each in value.split("|"):
                    (other_types if each.startswith("~") else types).add(parse_type(each.removeprefix("~")))
            case "denyallow":
                spared.update(name_text(parse_name(each)) for each in value.split("|"))
            case "client":
                for each in _CLIENT.findall(value) or [""]:
                    (other_clients if each.startswith("~") else clients).add(_client(each.removeprefix("~")))
            case "dnsrewrite" if kind & Kind.ALLOW and value:
                raise ValueError("an exception for one rewrite is not implemented; without a value, it is for all")
            case "dnsrewrite":
                kind, answer = kind | Kind.REWRITES, None if kind & Kind.ALLOW else _rewrite(value)
            case _:
                raise ValueError(f"the modifier {quoted('$' + name.lower())} is not implemented")
    names = (tuple(sorted(each)) for each in (spared, clients, other_clients))
    return Modifiers(kind, answer, tuple(sorted(types)), tuple(sorted(other_types)), *names)


def _client(text: str) -> str:
    """Return a network, or the name of a group, each in one spelling."""
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    name = re.sub(r"\\(.)", r"\1", text[1:-1] if is_quoted else text).strip()
    if not name or not name.isprintable():
        raise ValueError("$client needs an address, a network or a group's name")
    return str(network_in(name) or name.casefold())


def _rewrite(value: str) -> Rule:
    """Parse an rcode, an address or a name, or else the full form RCODE;TYPE;VALUE."""
    if ";" not in value:
        if is_address(value):
            return Rule(0, Mode.SINKHOLE, (parse_address(value),))
        if value and value.upper() not in _RCODES and not re.fullmatch("[A-Z]+", value):
            return Rule(0, Mode.ALIAS, (parse_target(value),))
        value = f"{value or 'NOERROR'};;"
    if value.count(";") != 2:
        raise ValueError(f"the rewrite {quoted(value)} is not written as RCODE;TYPE;VALUE")
    rcode, rtype, data = value.split(";")
    if rcode.upper() not in _RCODES:
        raise ValueError(f"the rcode of a rewrite can be {', '.join(_RCODES)}, and not {quoted(rcode)}")
    if rcode.upper() != "NOERROR" or not (rtype or data):
        return Rule(0, _RCODES[rcode.upper()])
    if rtype.upper() == "CNAME":
        return Rule(0, Mode.ALIAS, (parse_target(data),))
    if rtype.upper() not in _SIZES:
        raise ValueError(f"a rewrite to a record of type {quoted(rtype)} is not implemented; use hosts.records")
    if len(address := parse_address(data)) != _SIZES[rtype.upper()]:
        raise ValueError(f"{data} is not an address for {rtype.upper()}")
    return Rule(0, Mode.SINKHOLE, (address,))


def parse_target(text: str) -> bytes:
    if text.startswith("*."):
        raise ValueError(f"a CNAME to the wildcard {quoted(text)} is not implemented")
    return parse_owner(text)
