"""The upstreams of the loads that are forwarded, and how each forwarder is pointed at one."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import trustme

from perf.rig import servers

Command = Callable[[Path, int], list[str]]  # is given a directory and a port

UPSTREAM_PORT, _TLS_PORT, _HTTPS_PORT = 5399, 5398, 5397
# The configuration of the shardns that acts as the upstream. It never forwards a query. It has `[forward]` only so that
# it sets RA, without which dnsmasq caches nothing.
UPSTREAM = '[hosts]\ninline = "192.0.2.1 *.test"\nttl = 86400\n[forward]\nupstreams = ["127.0.0.1:1"]'
FORWARDING = f'[forward]\nupstreams = ["@ADDRESS@:{UPSTREAM_PORT}"]\n'

_NAME = "upstream.test"
_PACKETS = 200_000  # the size of dnsdist's cache, which stores no further answer while it is full
_PIPELINED = 1000  # dnsdist's default is one query at a time on a connection, which costs it more


class Upstream(NamedTuple):
    command: Command  # it is started on UPSTREAM_PORT
    sections: str  # of the configuration of a shardns that forwards to it
    peers: dict[str, Command]  # the other servers that can forward to it


def _dnsdist(server: str) -> Command:
    cache = f'getPool(""):setCache(newPacketCache({_PACKETS}, {{maxTTL=86400}}))'
    return partial(servers.dnsdist, statements=f"newServer({{{server}}}):setUp()\n{cache}")


def over_udp(delay: float = 0) -> Upstream:
    """An upstream that answers after `delay` seconds."""
    command = partial(servers.distant, delay=delay) if delay else partial(servers.shardns, sections=UPSTREAM)
    peers: dict[str, Command] = {
        "dnsdist": _dnsdist(f'address="@ADDRESS@:{UPSTREAM_PORT}"'),
        "Unbound": partial(servers.unbound, settings=""),
        "dnsmasq": partial(servers.dnsmasq, directives=f"server=@ADDRESS@#{UPSTREAM_PORT}"),
    }
    return Upstream(command, FORWARDING, peers)


def over_tls(directory: Path, https: bool) -> Upstream:
    """A dnsdist that answers every question itself, over TLS or over HTTP/2. Its certificates go in `directory`."""
    authority, ca, pair = trustme.CA(), directory / f"ca-{https}.pem", directory / f"upstream-{https}.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert(_NAME).private_key_and_cert_chain_pem.write_to_path(pair)
    address = f"@ADDRESS@:{_HTTPS_PORT if https else _TLS_PORT}"
    listener = (
        f'addDOHLocal("{address}", "{pair}", "{pair}", "/dns-query")'
        if https
        else f'addTLSLocal("{address}", "{pair}", "{pair}", {{maxInFlight={_PIPELINED}}})'
    )
    answers = 'addAction(QClassRule(DNSClass.IN), SpoofAction("192.0.2.1", {ttl=86400, ra=true}))'
    server = f'address="{address}", tls="openssl", subjectName="{_NAME}", caStore="{ca}", maxInFlight={_PIPELINED}'
    peers = {"dnsdist": _dnsdist(server + ', dohPath="/dns-query"' * https)}
    if not https:  # Unbound cannot forward over HTTPS
        settings = f'tls-cert-bundle: "{ca}"\ntls-upstream: yes'
        peers["Unbound"] = partial(servers.unbound, settings=settings, upstream=f"{_TLS_PORT}#{_NAME}")
    sections = f'[forward]\nupstreams = ["{"https" if https else "tls"}://{address}#{_NAME}"]\nca = "{ca}"\n'
    return Upstream(partial(servers.dnsdist, statements=f"{listener}\n{answers}"), sections, peers)
