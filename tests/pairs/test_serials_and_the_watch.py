"""A fleet agrees on a serial also when the store's watch overtakes the reply to a read or a write."""

import asyncio
import json

import pytest

from appliance.builder.publish.serials import Serials, Version
from appliance.store.interface import Change, Reading

ZONE, DIGEST, KEY = 1, 7, "serials/0000000000000001"
OURS, THEIRS = 101, 103


class OvertakenStore:
    """Another appliance writes a higher serial for the same content while the reply to one request is on its way."""

    error = None

    def __init__(self, overtaken, breaks_watch=False):
        self.serials = Serials(self, "serials/", {ZONE: Version(DIGEST, OURS, False)})
        self._overtaken, self._requests, self._value, self._revision = overtaken, 0, None, 0
        self._breaks_watch = breaks_watch

    def put(self, serial, is_watched=True):
        self._value, self._revision = (
            json.dumps({"digest": f"{DIGEST:x}", "serial": serial}).encode(),
            self._revision + 1,
        )
        if is_watched:
            self.serials.on_changes([Change(self._revision, KEY, self._value)])

    def _reply(self, reply):
        self._requests += 1
        if self._requests == self._overtaken:
            self.put(THEIRS, is_watched=not self._breaks_watch)
            if self._breaks_watch:
                self.serials.on_changes(None)
        return reply

    async def read(self, targets, revision):
        return self._reply([Reading(self._revision, {KEY: self._value}, {KEY: self._revision})])

    async def commit(self, conditions, puts):
        if conditions[KEY] != self._revision:
            return self._reply(0)
        self.put(json.loads(puts[KEY])["serial"])
        return self._reply(self._revision)


class ContestedStore(OvertakenStore):
    """Our first commit is refused, because of a write that the watch has not brought."""

    async def commit(self, conditions, puts):
        if self._requests == 1:
            self.put(OURS, is_watched=False)
        return await super().commit(conditions, puts)


def settled(store, stored):
    store.put(stored, is_watched=False)
    for _ in range(3):
        if not store.serials.is_settled:
            asyncio.run(store.serials.settle())
    assert store.serials.is_settled
    return store.serials.versions


@pytest.mark.parametrize("breaks_watch", [False, True], ids=["watched", "the watch breaks"])
@pytest.mark.parametrize(("stored", "overtaken"), [(OURS, 1), (OURS - 1, 2)], ids=["a read", "a write"])
def test_the_later_serial_is_adopted(stored, overtaken, breaks_watch):
    assert settled(OvertakenStore(overtaken, breaks_watch), stored) == {ZONE: Version(DIGEST, THEIRS, True)}


@pytest.mark.parametrize(("overtaken", "serial"), [(0, OURS), (3, THEIRS)], ids=["undisturbed", "overtaken"])
def test_the_record_is_read_again_after_a_refused_commit(overtaken, serial):
    assert settled(ContestedStore(overtaken), OURS - 1) == {ZONE: Version(DIGEST, serial, True)}
