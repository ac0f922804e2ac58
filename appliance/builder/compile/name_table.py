"""Building the name table, in which hosts, zones, routed names and reverse zones all meet."""

import struct
from collections.abc import Sequence
from pathlib import Path

import msgspec
import xxhash

from appliance.builder.compile.build_record import Built
from appliance.builder.compile.entries import EntriesSegment
from appliance.builder.compile.job import Job, Progress
from appliance.sources.reverse import zone_id
from appliance.sources.text import MAX_SAMPLES
from shm.names.entries import Layer, encode_entry, find_entries
from shm.names.graph import NameGraph
from shm.names.table import NameTable, Pseudo, Role
from shm.names.writer import write_name_table
from shm.names.zone_digests import zone_digests
from shm.primitives.rrset import NS, SOA, encode_rrset
from shm.primitives.wire_names import name_text
from shm.segment import Format, write_segment

DIGESTS_FORMAT = Format("zone-digests", 1)

_ZONE_TTL = 3600
_NEGATIVE_TTL = 60  # a cap, so that resolvers soon see a host that was just added
_SOA_TIMERS = (3600, 600, 1209600)  # refresh, retry, expire


class ZoneDigests(msgspec.Struct):
    """The name table's annex, from which the zones' serials follow. Both tables are keyed by zone id."""

    digests: dict[int, int]
    floors: dict[int, int]  # the serials that zone files have


class ConfiguredNames(msgspec.Struct, frozen=True):
    """The part of the name table's input that comes from the configuration and not from a source."""

    entries: bytes  # of the inline hosts, the routes and the reverse zones
    ttl: int
    zones: list[tuple[bytes, bool]]  # each zone's apex, and whether it falls through
    nameservers: list[bytes]
    hostmaster: bytes

    @property
    def negative_ttl(self) -> int:
        return min(self.ttl, _NEGATIVE_TTL)

    def soa_rrset(self, negative_ttl: int) -> bytes:
        return encode_rrset(SOA, max(negative_ttl, _ZONE_TTL), [self._soa(negative_ttl)])

    def ns_rrset(self) -> bytes:
        return encode_rrset(NS, _ZONE_TTL, dict.fromkeys(self.nameservers))

    def apex_entries(self, files: Sequence[EntriesSegment | None]) -> tuple[bytes, dict[int, int]]:
        """Returns the entries of every zone's apex, and the serial of each zone that has a file."""
        entries, floors = [], {}
        for (apex, falls_through), file in zip(self.zones, files, strict=True):
            role, records = Role.OPEN_ZONE if falls_through else Role.ZONE, list[tuple[Role, int, int, bytes]]()
            if file:
                soa, ttl = next((each.rdata, each.ttl) for each in find_entries(file.entries, apex) if each.type == SOA)
                floors[zone_id(apex)] = int.from_bytes(soa[-20:-16])
            else:
                soa, ttl = self._soa(self.negative_ttl), _ZONE_TTL
                records += [(Role.OWN, SOA, ttl, soa), *((Role.OWN, NS, ttl, server) for server in self.nameservers)]
            records += [(role, SOA, ttl, soa), (role, Pseudo.ZONE_ID, 0, zone_id(apex).to_bytes(8))]
            entries += [
                encode_entry(apex, own, Layer.ZONE_FILE, rtype, ttl, rdata) for own, rtype, ttl, rdata in records
            ]
        return b"".join(entries), floors

    def with_authority(self, digests: dict[int, int]) -> dict[int, int]:
        """Adds the SOA and NS to each reverse zone's digest. They are in the manifest, and so not in the table."""
        named = {zone_id(apex) for apex, _ in self.zones}
        authority = xxhash.xxh3_64_intdigest(self.soa_rrset(self.negative_ttl) + self.ns_rrset())
        return {zone: digest if zone in named else digest ^ authority for zone, digest in digests.items()}

    def _soa(self, negative_ttl: int) -> bytes:
        """The serial is a placeholder, which the engine replaces."""
        return self.nameservers[0] + self.hostmaster + struct.pack(">5I", 1, *_SOA_TIMERS, negative_ttl)


class BuildNames(Job):
    segments: list[str]  # the entries segments that are not a zone's
    configured: ConfiguredNames = msgspec.field(name="naming")
    files: list[str | None]  # the entries segment of each zone in `configured`, if it has one
    hash_key: bytes

    def run(self, progress: Progress) -> Built:
        path, configured = Path(self.path), self.configured
        files = [EntriesSegment(path.parent / name) if name else None for name in self.files]
        apexes, floors = configured.apex_entries(files)
        segments = [*(EntriesSegment(path.parent / name) for name in self.segments), *filter(None, files)]
        inputs = [memoryview(apexes + configured.entries), *(each.entries for each in segments)]
        count, crowded = write_name_table(path, NameGraph(self.hash_key, inputs, configured.ttl))
        refused = [
            f"{name_text(owner)} has more than {limit} {what}; the first {limit} are served"
            for owner, limit, what in crowded[:MAX_SAMPLES]
        ]
        digests = configured.with_authority(zone_digests(NameTable(path), self.hash_key))
        built = Built(path.name, self.stamp, count, refused=refused, has_annex=bool(digests))
        if digests:
            write_segment(path.with_name(built.annex), DIGESTS_FORMAT, ZoneDigests(digests, floors))
        return built
