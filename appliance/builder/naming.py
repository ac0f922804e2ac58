"""The part of the configuration that goes into the name table."""

import struct
from collections.abc import Iterator

import msgspec

from appliance.builder.entries_segment import EntriesSegment
from shm.entries import Layer, encode_entry, find_entries
from shm.name_table import Role
from shm.rrset import NS, SOA, encode_rrset

_ZONE_TTL = 3600
_NEGATIVE_TTL = 60  # at most, so that resolvers soon see a host that was just added
_SOA_TIMERS = (3600, 600, 1209600)  # refresh, retry, expire


class ZonePlan(msgspec.Struct, frozen=True):
    apex: bytes
    falls_through: bool
    segment: str | None  # of its file


class Naming(msgspec.Struct, frozen=True):
    inline: bytes  # entries
    ttl: int
    zones: list[ZonePlan]
    nameservers: list[bytes]
    hostmaster: bytes

    @property
    def negative_ttl(self) -> int:
        return min(self.ttl, _NEGATIVE_TTL)

    def soa_rrset(self, ttl: int) -> bytes:
        """For negative answers outside every zone."""
        return encode_rrset(SOA, ttl, [self._soa(ttl, 1)])

    def apex_entries(self, zone: ZonePlan, file: EntriesSegment | None, serial: int) -> Iterator[bytes]:
        if file:
            soa, ttl = next(
                (each.rdata, each.ttl) for each in find_entries(file.entries, zone.apex) if each.type == SOA
            )
        else:
            soa, ttl = self._soa(self.negative_ttl, serial), _ZONE_TTL
            yield encode_entry(zone.apex, Role.OWN, Layer.ZONE_FILE, SOA, ttl, soa)
            for server in self.nameservers:
                yield encode_entry(zone.apex, Role.OWN, Layer.ZONE_FILE, NS, ttl, server)
        yield encode_entry(
            zone.apex, Role.OPEN_ZONE if zone.falls_through else Role.ZONE, Layer.ZONE_FILE, SOA, ttl, soa
        )

    def _soa(self, negative_ttl: int, serial: int) -> bytes:
        return self.nameservers[0] + self.hostmaster + struct.pack(">5I", serial % 2**32, *_SOA_TIMERS, negative_ttl)
