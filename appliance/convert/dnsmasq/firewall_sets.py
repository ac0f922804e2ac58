"""Converts ipset= and nftset=."""

import re
from collections import defaultdict

from appliance.config.values import DomainName, KernelName
from appliance.convert.conversion import Conversion, Place
from appliance.convert.dnsmasq.domains import split_domains
from appliance.convert.dnsmasq.options import Options
from shm.primitives.wire_names import ROOT, name_text, suffixes

_NFT_SET = re.compile(r"(?:([46])#)?(?:(inet|ip6?|bridge|netdev)#)?([^#]+)#([^#]+)")

_Set = tuple[tuple[str, str], ...]  # the settings of an [[ipset]], but for its domains


def convert_firewall_sets(options: Options, conversion: Conversion) -> None:
    members: defaultdict[_Set, dict[str, None]] = defaultdict(dict)
    for backend in ("ipset", "nftset"):
        lines: list[tuple[Place, list[bytes], set[_Set]]] = []
        sets_of: defaultdict[bytes, set[_Set]] = defaultdict(set)
        for option in options.take(backend):
            with conversion.attempt(option.place):
                names, targets = split_domains(option.value)
                domains = [ROOT if name == "#" else bytes(DomainName(name.lstrip("*.") or ".")) for name in names]
                sets = [_parse_set(conversion, option.place, each.strip()) for each in targets.split(",")]
                lines.append((option.place, domains, set(sets)))
                for each in sets:
                    members[each] |= dict.fromkeys(map(name_text, domains))
                for domain in domains:
                    sets_of[domain].update(sets)
        for place, domains, own in lines:
            if any(not sets_of.get(above, own) <= own for domain in domains for above in suffixes(domain)):
                conversion.differs(place, "its addresses also go into the sets of other lines that cover its domains")
    if members:
        conversion.config["ipset"] = [dict(each) | {"domains": list(domains)} for each, domains in members.items()]


def _parse_set(conversion: Conversion, place: Place, text: str) -> _Set:
    parts = _NFT_SET.fullmatch(text) if place.directive == "nftset" else None
    if place.directive == "nftset" and not parts:
        raise ValueError("its set is not written as 4#family#table#set")
    name = str(KernelName(parts[4] if parts else text))
    version = (parts[1] or {"ip": "4", "ip6": "6"}.get(parts[2])) if parts else None
    if not version:
        version = "6" if re.search(r"(?<!\d)6(?!\d)", name) else "4"
        conversion.differs(place, f"it does not state the family of {name}, so IPv{version} is a guess")
    if parts:
        return ("backend", "nftables"), ("table", f"{parts[2] or 'ip'} {parts[3]}"), (f"ipv{version}", name)
    return ("backend", "ipset"), (f"ipv{version}", name)
