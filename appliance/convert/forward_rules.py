"""Writes [[forward.rule]] tables, with one table for all the domains that are treated alike."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from appliance.convert.conversion import Conversion
from shm.primitives.wire_names import ROOT, WILDCARD_LABEL, name_text, parent, suffixes

SPECIAL_NAMES = "names in localhost, invalid, onion and resolver.arpa are answered here"


class Rule(NamedTuple):
    upstreams: tuple[str, ...] | None = None  # None stands for the general upstreams; without any, nothing is forwarded
    addresses: tuple[str, ...] = ()


def enclosing(domain: bytes) -> list[bytes]:
    """Return every domain and wildcard that covers all the names that `domain` does, from itself up to the root."""
    chain = [domain]
    if domain.startswith(WILDCARD_LABEL):
        chain.append(parent(domain))
    for above in reversed(suffixes(chain[-1])[:-1]):
        chain += [above] if above == ROOT else [WILDCARD_LABEL + above, above]
    return chain


def write_rules(conversion: Conversion, rules: Iterable[tuple[bytes, Rule]], rebind_protection: bool = False) -> None:
    """`rebind_protection` turns that on in the rules with upstreams of their own, where it is off by default."""
    alike: defaultdict[Rule, list[str]] = defaultdict(list)
    for domain, rule in rules:
        alike[rule].append(name_text(domain))
    for rule, domains in alike.items():
        table: dict[str, Any] = {"domains": domains}
        if rule.addresses:
            table["addresses"] = list(rule.addresses)
        if rule.upstreams is not None:
            table["upstreams"] = list(rule.upstreams)
        if rule.upstreams and rebind_protection:
            table["rebind_protection"] = True
        conversion.section("forward").setdefault("rule", []).append(table)
