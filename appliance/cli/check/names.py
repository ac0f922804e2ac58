"""What `check` finds about local names: name servers without an address, and health checks with a long TTL."""

from collections.abc import Iterator
from functools import cache

from appliance.builder.compile.entries_files import EntriesFiles
from appliance.builder.compile.segment_dir import SegmentDir
from appliance.builder.publish.publication import Served
from appliance.cli.check.finding import Finding
from appliance.config.schema import Route
from appliance.control.health.checks import checks_of
from appliance.protocol.local_answers import local_records
from shm.board.board import Board
from shm.board.counters import CounterBlock
from shm.names.entries import find_entries
from shm.names.table import Role
from shm.names.zone_walk import nodes_under, rrsets_of
from shm.primitives.rrset import AAAA, NS, A, address_type
from shm.primitives.wire_names import name_text, suffixes
from workers.answering.engine import Engine
from workers.answering.view import View

# By default an address is marked down within about 30 s. Above ten times that, resolvers' caches undo most of the gain.
MAX_CHECKED_TTL = 300

_NAMES_SHOWN = 10
_LOCALHOST = b"\x09localhost\0"  # the default name server, which every client resolves by itself


def name_findings(segment_dir: SegmentDir, served: Served) -> Iterator[Finding]:
    """Judge the local names by the answers that the engine gives."""
    engine = Engine(View(segment_dir.directory, served.manifest), CounterBlock(), Board())
    if not served.manifest.lacks_names:  # otherwise the source that could not be read may have the addresses
        yield from _name_servers(engine, segment_dir, served)
    yield from _checked_ttls(engine, segment_dir, served)


def _local_ttl(engine: Engine, name: bytes, rtype: int) -> int | None:
    """Return the TTL of the name's local records of this type, or None if it has none."""
    return next((each.ttl for each in local_records(engine, name, rtype) if each.type == rtype), None)


def _name_servers(engine: Engine, segment_dir: SegmentDir, served: Served) -> Iterator[Finding]:
    """Find name servers that lie in our zones and have no address. It is an error if that leaves a zone with none."""
    config, zones = served.plan.config, {zone.name: zone for zone in served.plan.zones}
    opened = EntriesFiles(segment_dir.directory)
    files = {
        apex: opened.entries(built.reference)
        for apex, zone in zones.items()
        if zone.source and (built := served.sources.get(zone.source)) and built.segment
    }

    @cache
    def zone_that_lacks(server: bytes) -> bytes | None:
        apex = next((suffix for suffix in reversed(suffixes(server)) if suffix in zones), None)
        if not apex or server == _LOCALHOST or any(_local_ttl(engine, server, each) is not None for each in (A, AAAA)):
            return None
        glue = rrsets_of(engine.view.names, served.manifest.hash_key, server)
        return None if any(rtype in (A, AAAA) for _, rtype, _, _ in glue) else apex

    configured = [bytes(name) for name in config.authority.nameservers]
    groups = {
        f"zone {name_text(apex)}": [each.rdata.lower() for each in find_entries(entries, apex) if each.type == NS]
        for apex, entries in files.items()
    }
    if config.reverse_zone or len(files) < len(zones):
        groups["authority.nameservers"] = configured
    for place, servers in groups.items():
        lacking = {server: apex for server in servers if (apex := zone_that_lacks(server))}
        is_error = all(server in lacking and not zones[lacking[server]].falls_through for server in servers)
        for server, apex in lacking.items():
            text = f"the name server {name_text(server)} is in zone {name_text(apex)}, and has no address"
            yield Finding(f"{place}: {text}; give it a host, or an A or AAAA record", is_error)
    for nodes in nodes_under(engine.view.names, b"\0", Role.CUT) if files else ():
        for cut, rrsets in nodes:
            for server in (rdata.lower() for role, _, _, rdatas in rrsets if role == Role.CUT for rdata in rdatas):
                if zone_that_lacks(server):
                    yield Finding(f"delegation {name_text(cut)}: the name server {name_text(server)} has no address")


def _checked_ttls(engine: Engine, segment_dir: SegmentDir, served: Served) -> Iterator[Finding]:
    ttls = {bytes(route.names[0]): _checked_ttl_of(route) for route in served.plan.config.route}
    rrsets = ((check.owner, address_type(check.address)) for check in checks_of(segment_dir.directory, served))
    for owner, rtype in dict.fromkeys(each for each in rrsets if each[0] not in ttls):
        ttls[owner] = max(ttls.get(owner, 0), _local_ttl(engine, owner, rtype) or 0)
    too_long = [(owner, ttl) for owner, ttl in ttls.items() if ttl > MAX_CHECKED_TTL]
    for owner, ttl in too_long[:_NAMES_SHOWN]:
        yield Finding(
            f"{name_text(owner)} has a health check and a TTL of {ttl} s, so resolvers may keep a dead address that"
            f" long; give it a ttl of at most {MAX_CHECKED_TTL}"
        )
    if more := too_long[_NAMES_SHOWN:]:
        yield Finding(f"{len(more):,} more names have a health check and a TTL above {MAX_CHECKED_TTL} s")


def _checked_ttl_of(route: Route) -> int:
    """Return the longest TTL of the route's answers that have a check, or 0. An RRset takes its addresses' lowest."""
    rrsets = ([each for each in pop if len(each.address) == size] for pop in route.pops.values() for size in (4, 16))
    checked = (rrset for rrset in rrsets if any(each.options.probe for each in rrset))
    return max((min(each.options.ttl or route.ttl for each in rrset) for rrset in checked), default=0)
