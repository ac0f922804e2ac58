"""Converts a dnsmasq configuration."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from appliance.config.values import DomainName, KernelName, ListenAddress, UpstreamUrl
from appliance.convert.conversion import Conversion, Place
from appliance.convert.machine import Machine
from appliance.sources.domain_names import parse_address, parse_owner
from appliance.sources.text import Document, SourceError, read_text
from shm.primitives.wire_names import address_text, name_text

_BYTES_PER_CACHE_ENTRY = 200  # including the entry's share of the index
_SMALLEST_CACHE_KB = 256
_NFT_SET = re.compile(r"(?:([46])#)?(?:(inet|ip6?|bridge|netdev)#)?([^#]+)#([^#]+)")
# The options that are converted, and the common ones that are not. Any of them shows that a file is dnsmasq's.
_KNOWN_OPTION = re.compile(
    r"server|local|address|ipset|nftset|addn-hosts|listen-address|port|cache-size|interface|except-interface|domain"
    r"|domain-needed|expand-hosts|strict-order|all-servers|resolv-file|cname|dnssec|rev-server|[a-z-]+-(?:record|ttl)"
    r"|(?:no|dhcp|tftp|conf|bind|bogus|log|enable|local|auth)-[a-z-]+"
)
_BLOCK_START = re.compile(r"[^=]*\s\{")


def convert_dnsmasq(document: Document, machine: Machine) -> Conversion:
    converter, names = _Converter(document.label), set[str]()
    for line, text in enumerate(read_text(document).split("\n"), 1):
        name, _, value = re.split(r"(?:^|\s)#", text.strip(), maxsplit=1)[0].partition("=")
        if name := name.strip().removeprefix("--").lower():
            if not value and _BLOCK_START.fullmatch(name):
                raise SourceError(
                    f"{document.label}:{line}: dnsmasq has no blocks in braces; "
                    "if this is a Corefile, use shardns convert corefile"
                )
            names.add(name)
            try:
                converter.take(line, name, value.strip().strip('"'))
            except ValueError as error:
                converter.leave_out(line, (name.split() or [name])[0], str(error))
    if names and not any(map(_KNOWN_OPTION.fullmatch, names)):
        raise SourceError(f"{document.label}: it has no dnsmasq option that shardns knows, such as server= or address=")
    return converter.finish()


class _Converter:
    """Collects dnsmasq's options one at a time in `take`, and assembles the configuration in `finish`."""

    def __init__(self, label: str) -> None:
        self.conversion, self._label = Conversion(), label
        self._port, self._addresses = "53", list[str]()
        # The upstreams of each domain. As in dnsmasq, the upstream "#" stands for the default upstreams.
        self._servers: defaultdict[str, list[str]] = defaultdict(list)
        self._local: dict[str, None] = {}
        self._inline: dict[str, None] = {}
        self._sets: defaultdict[tuple[tuple[str, str], ...], dict[str, None]] = defaultdict(dict)
        self._etc_hosts = True

    def leave_out(self, line: int, directive: str, reason: str) -> None:
        self.conversion.leave_out(Place(self._label, line, directive), reason)

    def take(self, line: int, name: str, value: str) -> None:
        match name:
            case "server" | "local":
                self._server(line, *_domains_and_rest(value))
            case "address":
                self._address(line, *_domains_and_rest(value))
            case "ipset" | "nftset":
                self._set(line, name, *_domains_and_rest(value))
            case "addn-hosts" if value:
                files = sorted(Path(value).iterdir()) if Path(value).is_dir() else [Path(value)]
                self.conversion.extend(
                    "hosts", "sources", [str(file) for file in files if not file.name.startswith(".")]
                )
            case "listen-address":
                self._addresses += [str(ListenAddress(f"[{each.strip()}]").address) for each in value.split(",")]
            case "port":
                self._port = str(ListenAddress(f"[::]:{value}").port)
            case "cache-size" if value.isdecimal():
                kilobytes = max(int(value) * _BYTES_PER_CACHE_ENTRY // 1000, _SMALLEST_CACHE_KB)
                self.conversion.section("cache")["size"] = f"{kilobytes}kB"
                if not int(value):
                    self.conversion.section("cache")["max_ttl"] = 0
            case "no-hosts":
                self._etc_hosts = False
            case "no-resolv":  # shardns never reads resolv.conf anyway
                pass
            case _:
                raise ValueError("shardns has no such setting, or it must be set by hand")

    def finish(self) -> Conversion:
        conversion, usual = self.conversion, self._servers.pop(".", [])
        listen = [str(ListenAddress(f"[{address}]:{self._port}")) for address in self._addresses or ["::"]]
        conversion.extend("server", "listen", listen)
        if self._etc_hosts:
            conversion.extend("hosts", "sources", ["/etc/hosts"])
        if self._inline:
            conversion.section("hosts")["inline"] = "".join(self._inline)
        if not usual:
            self.leave_out(0, "resolv.conf", "name the upstreams under [forward]")
        conversion.extend("forward", "upstreams", usual)
        rules: defaultdict[tuple[str, ...], list[str]] = defaultdict(list)
        for domain, servers in self._servers.items():
            upstreams = (each for server in servers for each in (usual if server == "#" else [server]))
            rules[tuple(dict.fromkeys(upstreams))].append(domain)
        if listed := [{"domains": domains, "upstreams": list(group)} for group, domains in rules.items() if group]:
            conversion.section("forward")["rule"] = listed
        # A forwarded domain below a local domain becomes a zone that falls through, so that it is still forwarded.
        below = [domain for domain in self._servers if self._local.keys() & _names_above(domain)]
        zones: list[dict[str, Any]] = [{"name": domain} for domain in self._local if domain not in self._servers]
        zones += [{"name": domain, "fallthrough": True} for domain in below]
        sets = [dict(settings) | {"domains": list(domains)} for settings, domains in self._sets.items()]
        conversion.config |= {key: value for key, value in (("zone", zones), ("ipset", sets)) if value}
        return conversion

    def _server(self, line: int, domains: list[str], target: str) -> None:
        if "@" in target:
            raise ValueError("shardns cannot choose an upstream's source address or interface")
        host, _, port = target.partition("#")
        upstream = str(UpstreamUrl(str(ListenAddress(f"[{host}]:{port or 53}")))) if host else target
        for domain in map(_domain, domains or ["#"]):
            if upstream:
                self._servers[domain].append(upstream)
            else:
                self._local[domain] = None
                reason = "it becomes a [[zone]], whose hosts are served to all who can reach a listen address"
                self.leave_out(line, f"the privacy of {domain}", reason)
        for domain in (each for each in domains if each.startswith("*.")):
            self.leave_out(line, f"the star of {domain}", "the rule covers the name above it too")

    def _address(self, line: int, domains: list[str], target: str) -> None:
        if not target:
            self._server(line, domains, "")
            return
        addresses = ["0.0.0.0", "::"] if target == "#" else [address_text(parse_address(target))]
        if not domains or "#" in domains:
            raise ValueError("an address for every name has no equivalent")
        for domain in domains:
            name = name_text(parse_owner(domain.removeprefix("*").removeprefix(".")))
            names = f"*.{name}" if domain.startswith("*") else f"{name} *.{name}"
            self._inline.update(dict.fromkeys(f"{address} {names}\n" for address in addresses))

    def _set(self, line: int, backend: str, domains: list[str], targets: str) -> None:
        for target in map(str.strip, targets.split(",")):
            parts = _NFT_SET.fullmatch(target) if backend == "nftset" else None
            if backend == "nftset" and not parts:
                raise ValueError("its set is not written as 4#family#table#set")
            name = str(KernelName(parts[4] if parts else target))
            version = (parts[1] or {"ip": "4", "ip6": "6"}.get(parts[2])) if parts else None
            if not version:
                version = "6" if re.search(r"(?<!\d)6(?!\d)", name) else "4"
                self.leave_out(line, f"the family of {name}", f"dnsmasq does not state it, so IPv{version} is a guess")
            where = (
                (("backend", "nftables"), ("table", f"{parts[2] or 'ip'} {parts[3]}"))
                if parts
                else (("backend", "ipset"),)
            )
            self._sets[*where, (f"ipv{version}", name)].update(dict.fromkeys(map(_domain, domains or ["#"])))


def _domains_and_rest(value: str) -> tuple[list[str], str]:
    """Split a value such as `/a.example/b.example/192.0.2.1` into its domains and what follows them."""
    *domains, rest = value.removeprefix("/").split("/") if value.startswith("/") else [value]
    return domains, rest


def _names_above(domain: str) -> set[str]:
    return {domain[dot.end() :] for dot in re.finditer(r"\.", domain)}


def _domain(text: str) -> str:
    if not text:
        raise ValueError("shardns has no rule for names without a dot")
    return "." if text == "#" else name_text(DomainName(text.removeprefix("*.").removeprefix(".") or "."))
