"""What a name table is made from: the configuration's names, and the entries of the sources."""

import struct
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import msgspec
import xxhash

from appliance.builder.compile.entries_files import EntriesFiles
from appliance.sources.reverse import zone_id
from shm.names.entries import Layer, encode_entry, first_record, without_children, without_signatures
from shm.names.table import Pseudo, Role
from shm.primitives.rrset import NS, SOA, encode_rrset
from shm.segment import SegmentError

_ZONE_TTL = 3600
_NEGATIVE_TTL = 60  # a cap, so that resolvers soon see a host that was just added
_SOA_TIMERS = (3600, 600, 1209600)  # refresh, retry, expire


class ConfiguredNames(msgspec.Struct, frozen=True, omit_defaults=True):
    """The part of the name table's input that comes from the configuration and not from a source."""

    entries: bytes  # of the inline hosts, the routes and the reverse zones
    ttl: int
    zones: list[tuple[bytes, bool]]  # each zone's apex, and whether it falls through
    nameservers: list[bytes]
    hostmaster: bytes
    found: list[int] = []  # the numbers of the zones that a glob has found, which do not exist without their files
    trees: list[bytes] = []  # the domains that have empty non-terminals although they are no zones
    sourced: list[int] = []  # those of the other zones that have a file or primaries, and fail until they are read

    @property
    def negative_ttl(self) -> int:
        return min(self.ttl, _NEGATIVE_TTL)

    def soa_rrset(self, negative_ttl: int) -> bytes:
        return encode_rrset(SOA, max(negative_ttl, _ZONE_TTL), [self._soa(negative_ttl)])

    def ns_rrset(self) -> bytes:
        return encode_rrset(NS, _ZONE_TTL, dict.fromkeys(self.nameservers))

    def apex_entries(self, number: int, from_file: tuple[int, bytes] | None) -> bytes:
        """Returns the entries of a zone's apex. `from_file` is the TTL and the RDATA of the SOA in the zone's file."""
        (apex, falls_through), (ttl, soa) = self.zones[number], from_file or (_ZONE_TTL, self._soa(self.negative_ttl))
        role, records = Role.OPEN_ZONE if falls_through else Role.ZONE, list[tuple[Role, int, int, bytes]]()
        if not from_file:
            records += [(Role.OWN, SOA, ttl, soa), *((Role.OWN, NS, ttl, server) for server in self.nameservers)]
        records += [(role, SOA, ttl, soa), (role, Pseudo.ZONE_ID, 0, zone_id(apex).to_bytes(8))]
        return b"".join([encode_entry(apex, each[0], Layer.ZONE_FILE, *each[1:]) for each in records])

    def with_authority(self, digests: dict[int, int]) -> dict[int, int]:
        """Adds the SOA and NS, which are in no table, to each reverse zone's digest. A second call takes them out."""
        named = {zone_id(apex) for apex, _ in self.zones}
        authority = xxhash.xxh3_64_intdigest(self.soa_rrset(self.negative_ttl) + self.ns_rrset())
        return {zone: digest if zone in named else digest ^ authority for zone, digest in digests.items()}

    def _soa(self, negative_ttl: int) -> bytes:
        """The serial is a placeholder, which the engine replaces."""
        return self.nameservers[0] + self.hostmaster + struct.pack(">5I", 1, *_SOA_TIMERS, negative_ttl)


# Names one input. It is a source's reference, or "" for the configuration's entries, or for a zone's apex, that zone's
# number and the reference of its file. Under one configuration, equal keys mean equal entries.
InputKey = str | tuple[int, str | None]


class SignedFiles(NamedTuple):
    """The zones whose files have signatures, by their numbers in the configuration."""

    sealed: tuple[int, ...] = ()  # those that are served with them, and with no other records
    stripped: tuple[int, ...] = ()  # those that are signed online instead


class NameSources(NamedTuple):
    """The sources of a name table, by their references."""

    segments: list[str]  # those that are not a zone's
    files: list[str | None]  # that of each zone in the configuration, if it has one
    signed: SignedFiles = SignedFiles()

    @property
    def references(self) -> list[str]:
        return [*self.segments, *filter(None, self.files)]

    @property
    def keys(self) -> list[InputKey]:
        return [*enumerate(self.files), "", *self.references]

    @property
    def overlaid(self) -> range:
        """The numbers of those keys that are neither a zone's apex nor its file."""
        return range(len(self.files), len(self.files) + 1 + len(self.segments))


class NameInputs:
    """Finds the entries of each input."""

    def __init__(self, files: EntriesFiles, configured: ConfiguredNames, sources: NameSources) -> None:
        self.floors: dict[int, int] = {}  # by zone id, the serials in the files of the apexes that were asked for
        self._files, self._configured, self._found = files, configured, set(configured.found)
        self._sourced = set(configured.sourced)
        self._sources, self._stripped = sources, {sources.files[number] for number in sources.signed.stripped}

    def entries(self, key: InputKey) -> memoryview:
        if isinstance(key, str):
            entries = self._files.entries(key) if key else memoryview(self._configured.entries)
            entries = without_signatures(entries) if key in self._stripped else entries
            return without_children(entries, self._children[key]) if key in self._children else entries
        (number, file), soa = key, None
        if file:
            apex = self._configured.zones[number][0]
            if not (soa := first_record(self._files.entries(file), apex, SOA)):
                raise SegmentError(f"{self._files.directory / file}: damaged: it has no SOA")
            self.floors[zone_id(apex)] = int.from_bytes(soa[1][-20:-16])
        if not file and number in self._sourced:
            apex, falls_through = self._configured.zones[number]
            roles = Role.OPEN_ZONE if falls_through else Role.ZONE, Role.UNAVAILABLE
            return memoryview(
                b"".join(encode_entry(apex, role, Layer.ZONE_FILE, Pseudo.NOTHING, 0, b"") for role in roles)
            )
        return memoryview(self._configured.apex_entries(number, soa) if file or number not in self._found else b"")

    @property
    def sealed(self) -> list[bytes]:
        return [self._configured.zones[number][0] for number in self._sources.signed.sealed]

    @cached_property
    def _children(self) -> dict[str, set[bytes]]:
        """The zones that are served below each zone's file, which may have been parsed without regard to them."""
        zones = enumerate(zip(self._configured.zones, self._sources.files, strict=True))
        files = {apex: file for number, ((apex, _), file) in zones if file or number not in self._found}
        return {file: set(below) for apex, below in zones_below(files).items() if (file := files[apex])}


def zones_below(apexes: Collection[bytes]) -> dict[bytes, list[bytes]]:
    """Returns, for each apex that has any, the others that are below it."""
    below, sizes = dict[bytes, list[bytes]](), set(map(len, apexes))
    for apex in apexes:
        at = apex[0] + 1
        while at < len(apex):
            if len(apex) - at in sizes and apex[at:] in apexes:
                below.setdefault(apex[at:], []).append(apex)
            at += apex[at] + 1
    return below
