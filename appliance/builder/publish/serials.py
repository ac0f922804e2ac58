"""The zones' serials.

The store has a record for each zone: a digest of its content, and the serial that goes with it. When a zone changes on
an appliance, the appliance takes the record's serial if the digests are equal, and otherwise writes a higher serial.
It never writes in response to another appliance's write, so two that hold different content do not keep outbidding each
other. While the store is out of reach it raises its own serial, and settles with the others later.

The serial of a zone that arrives signed is *fixed*: it is always the file's, which a signature covers. So is
that of a secondary zone. A fixed serial is *ambiguous* if secondaries may hold different contents under it.
"""

import asyncio
import contextlib
import time
from collections.abc import Iterable, Set
from itertools import islice
from typing import NamedTuple

import msgspec

from appliance.builder.compile.name_table import ZoneDigests
from appliance.store.interface import Change, Store, StoreError, read_each, read_one

_BATCH = 100  # etcd takes 128 operations in a transaction
_SETTLED_AT_ONCE = 100 * _BATCH  # many, because finding the unsettled zones takes a pass over all zones
_STORE_TIMEOUT = 0.25  # how long a change waits for the store; a zone with no serial yet waits as long as it takes
# An ambiguous serial has its content's digest with these bits inverted, so it rises if it ever stops being fixed.
_AMBIGUOUS = 2**64 - 1


class Version(NamedTuple):
    digest: int
    serial: int
    shared: bool  # the store has, or has had, this serial; if it is fixed, it is not ambiguous


class _Record(msgspec.Struct, frozen=True):
    digest: str
    serial: int


class Serials:
    def __init__(self, store: Store | None, prefix: str, versions: dict[int, Version]) -> None:
        """Without a store nothing is remembered, and each zone has its file's serial, or 1."""
        self.prefix = prefix
        self.versions = versions
        self.followed: object = None  # the caller notes here which name table it last passed to `follow`
        self._store = store
        self._records: dict[int, tuple[Version | None, int]] = {}  # the store's records, each with its revision
        self._complete = False  # `_records` has all of the store's records
        self._breaks = 0  # how often the watch has broken; a count, because two reads may overlap
        self._floors: dict[int, int] = {}
        self._fixed: Set[int] = frozenset()

    @property
    def is_settled(self) -> bool:
        return not self._store or not self.versions or (self._complete and not any(self._unsettled()))

    def on_changes(self, changes: list[Change] | None) -> None:
        if changes is None:
            self._complete, self._breaks = False, self._breaks + 1
        for change in changes or ():
            self._note(change.key, change.value, change.revision if change.value is not None else 0)

    async def follow(self, contents: ZoneDigests, provisional: bool, fixed: Set[int] = frozenset()) -> None:
        """Gives each zone the serial for its new content.

        Content is `provisional` while a source has never been read. It raises no serial, because another appliance may
        have the whole zone.
        """
        before, self._floors, self._fixed = self.versions, contents.floors, fixed
        settled = {zone: _fixed(before.get(zone), contents.digests[zone], contents.floors[zone]) for zone in fixed}
        if not self._store or provisional:
            self.versions = {
                zone: settled.get(zone) or before.get(zone) or Version(0, contents.floors.get(zone, 1), True)
                for zone in contents.digests
            }
            return
        changed = {
            zone: digest
            for zone, digest in contents.digests.items()
            if (zone not in before or before[zone].digest != digest) and zone not in fixed
        }
        if changed and not self._store.error:
            with contextlib.suppress(StoreError, TimeoutError):
                all_have_one = all(zone in before and before[zone].digest for zone in changed)
                async with asyncio.timeout(_STORE_TIMEOUT if all_have_one else None):
                    await self._agree(changed, settled)
        local = {
            zone: Version(digest, self._next(zone, None), False)
            for zone, digest in changed.items()
            if zone not in settled
        }
        self.versions = {zone: settled.get(zone) or local.get(zone) or before[zone] for zone in contents.digests}

    async def settle(self) -> None:
        """Writes a batch of the serials that were raised without the store, and adopts those that others raised."""
        settled: dict[int, Version] = {}
        before = self.versions
        await self._read_all()
        zones = list(islice(self._unsettled(), _SETTLED_AT_ONCE))
        for start in range(0, len(zones), _BATCH):
            if self.versions is before:
                await self._agree({zone: before[zone].digest for zone in zones[start : start + _BATCH]}, settled)
        self.versions = {
            zone: settled.get(zone, own) if own == before.get(zone) else own for zone, own in self.versions.items()
        }

    def _unsettled(self) -> Iterable[int]:
        for zone, own in self.versions.items():
            theirs = self._records.get(zone, (None, 0))[0]
            differs = not own.shared or (theirs and theirs.digest == own.digest and theirs != own)
            if own.digest and differs and zone not in self._fixed:
                yield zone

    async def _agree(self, digests: dict[int, int], settled: dict[int, Version]) -> None:
        """Adds to `settled` the serials that the store has or accepts for these digests. Writes one batch at most."""
        assert self._store
        await self._read_all()
        for _ in range(3):
            proposals: dict[int, Version] = {}
            for zone in digests.keys() - settled.keys():
                theirs, own = self._records.get(zone, (None, 0))[0], self.versions.get(zone)
                least = 0 if not own else own.serial + (own.digest != digests[zone])
                if theirs and theirs.digest == digests[zone] and theirs.serial >= least:
                    settled[zone] = theirs
                elif len(proposals) < _BATCH:
                    keeps_own = own and own.digest == digests[zone] and (not theirs or theirs.serial < own.serial)
                    serial = least if keeps_own else self._next(zone, theirs)
                    proposals[zone] = Version(digests[zone], serial, True)
            if not proposals or await self._write(proposals):
                settled |= proposals
                return

    async def _write(self, proposals: dict[int, Version]) -> bool:
        assert self._store
        keys = {zone: f"{self.prefix}{zone:016x}" for zone in proposals}
        puts = {
            keys[zone]: msgspec.json.encode(_Record(f"{new.digest:016x}", new.serial))
            for zone, new in proposals.items()
        }
        revision = await self._store.commit(
            {keys[zone]: self._records.get(zone, (None, 0))[1] for zone in proposals}, puts
        )
        if revision:
            for zone, new in proposals.items():
                if revision > self._records.get(zone, (None, 0))[1]:  # the watch may have brought a later write
                    self._records[zone] = new, revision
            return True
        before = dict(self._records)
        readings = await read_each(self._store, list(puts))
        meanwhile = self._noted_since(before)
        for key, reading in zip(puts, readings, strict=True):
            self._note(key, reading.values.get(key), reading.changed_at.get(key, 0))
        self._records |= meanwhile
        return False

    async def _read_all(self) -> None:
        if self._store and not self._complete:
            before, breaks = dict(self._records), self._breaks
            reading = await read_one(self._store, self.prefix)
            meanwhile = self._noted_since(before)
            self._records, self._complete = {}, self._breaks == breaks
            for key, value in reading.values.items():
                self._note(key, value, reading.changed_at[key])
            self._records |= meanwhile

    def _noted_since(self, before: dict[int, tuple[Version | None, int]]) -> dict[int, tuple[Version | None, int]]:
        """Return the records that came during a read. They may be newer than it, and the watch will not repeat them."""
        return {zone: record for zone, record in self._records.items() if record != before.get(zone)}

    def _next(self, zone: int, theirs: Version | None) -> int:
        """Return the next serial, which is the file's if that is ahead of the last one (RFC 1982).

        A zone without a file follows the Unix time instead, so its serial does not fall if the store is lost. The
        numbers here only grow, and are served modulo 2**32.
        """
        own, floor = self.versions.get(zone), self._floors.get(zone, int(time.time()))
        earlier = [each.serial for each in (own if own and own.digest else None, theirs) if each]
        if not earlier:
            return floor
        last = max(earlier)
        return last + ((floor - last) % 2**32 if is_ahead(floor, last) else 1)

    def _note(self, key: str, value: bytes | None, revision: int) -> None:
        with contextlib.suppress(ValueError):  # a key that is not ours
            zone, version = int(key.removeprefix(self.prefix), 16), None
            with contextlib.suppress(ValueError, msgspec.DecodeError):  # a damaged record is replaced
                record = msgspec.json.decode(value or b"", type=_Record)
                version = Version(int(record.digest, 16), record.serial, True)
            self._records[zone] = version, revision


def _fixed(before: Version | None, digest: int, serial: int) -> Version:
    """Only a serial that we have seen the zone rise to is known to be new.

    A zone without a version `before` may have been served with this serial already. It may have expired, or have been
    out of the configuration, or the state directory may have been lost.
    """
    version = Version(digest, serial, True)
    if before and (before == version or is_ahead(serial, before.serial)):
        return version
    return Version(digest ^ _AMBIGUOUS, serial, False)


def is_ahead(serial: int, other: int) -> bool:
    """Compares as RFC 1982 does."""
    return 0 < (serial - other) % 2**32 < 2**31
