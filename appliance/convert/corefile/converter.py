"""Converts a CoreDNS Corefile that uses the etcdhosts plugin."""

import re

from appliance.config.values import ListenAddress, UpstreamUrl
from appliance.convert.conversion import Conversion
from appliance.convert.corefile.caddyfile import Directive, parse_caddyfile
from appliance.convert.corefile.etcdhosts import Etcdhosts, parse_zone
from appliance.sources.text import Document, SourceError
from shm.primitives.wire_names import ROOT, name_text

_SERVER_KEY = re.compile(r"(?:dns://)?([^:]*)(?::(\d+))?")


def convert_corefile(document: Document) -> Conversion:
    conversion = Conversion(document.label)
    servers = parse_caddyfile(document)
    if not any(server.block for server in servers):
        is_dnsmasq = any(re.match(r"[a-z-]+=", server.words[0]) for server in servers)
        mend = "; if this is dnsmasq's file, use shardns convert dnsmasq" if is_dnsmasq else ""
        raise SourceError(f"{document.label}: it has no server block{mend}")
    if not any(each.words[0] in ("etcdhosts", "forward", "bind") for server in servers for each in server.block):
        raise SourceError(f"{document.label}: it has no directive that shardns converts: etcdhosts, forward or bind")
    for server in servers:
        try:
            _convert_server(conversion, server)
        except ValueError as error:
            conversion.leave_out(server.line, server.words[0], str(error))
    return conversion


def _convert_server(conversion: Conversion, server: Directive) -> None:
    keys = [_SERVER_KEY.fullmatch(key) for key in " ".join(server.words).replace(",", " ").split()]
    if not all(keys) or not server.block or server.words[0].startswith("("):
        raise ValueError("it is not a server block for plain DNS")
    zones = [parse_zone(key[1] or ".") for key in keys if key]
    hosts = [word for each in server.block if each.words[0] == "bind" for word in each.words[1:]] or ["::"]
    ports = [key[2] or "53" for key in keys if key]
    conversion.extend("server", "listen", [str(ListenAddress(f"[{host}]:{port}")) for host in hosts for port in ports])
    for directive in server.block:
        try:
            if directive.words[0] == "etcdhosts":
                Etcdhosts(conversion).convert(directive, [parse_zone(word) for word in directive.words[1:]] or zones)
            elif directive.words[0] == "forward":
                _convert_forward(conversion, directive, zones)
            elif directive.words[0] != "bind":
                raise ValueError("shardns has no such plugin")
        except ValueError as error:
            conversion.leave_out(directive.line, directive.words[0], str(error))


def _convert_forward(conversion: Conversion, forward: Directive, zones: list[bytes]) -> None:
    if len(forward.words) < 3 or any(each.startswith(("/", ".")) for each in forward.words[2:]):
        raise ValueError("name the upstreams under [forward]; shardns reads no resolv.conf")
    options = {each.words[0]: each.words[1:] for each in forward.block}
    upstreams = []
    for target in (each.removeprefix("dns://") for each in forward.words[2:]):
        if target.startswith("tls://"):
            target += "".join(f"#{name}" for name in options.get("tls_servername", [])[:1])
        elif "force_tcp" in options:
            target = f"tcp://{ListenAddress(target)}"
        UpstreamUrl(target)
        upstreams.append(target)
    domains = zones if forward.words[1] == "." else [parse_zone(forward.words[1])]
    if ROOT in domains:
        conversion.extend("forward", "upstreams", upstreams)
    else:
        conversion.extend("forward", "rule", [{"domains": list(map(name_text, domains)), "upstreams": upstreams}])
    for option in forward.block:
        if option.words[0] not in ("tls_servername", "force_tcp"):
            conversion.leave_out(option.line, option.words[0], "shardns has no such setting")
