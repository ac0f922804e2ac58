"""A mirror keeps up with one target in the store, which is a key or a prefix.

For a small target the watch is only a wake-up: the target is read again, at one revision with the others of its group.
A large one takes too long to read, so its mirror applies the watch's changes to the values that it holds. Both are
read whole after every break in the watch, and on a timer, because etcd 3.4 can lose events.
"""

import asyncio
import contextlib
from collections.abc import Mapping, Sequence
from itertools import islice

import xxhash

from appliance.store.interface import Change, Reading, Store, StoreError

SMALL_KEYS = 2000  # a target with more keys is large
_KEYS_A_TURN = 5000  # that are compared before other tasks get to run


class Mirror:
    def __init__(self, target: str) -> None:
        self.target = target
        self.revision = 0  # the revision that the values are known to have reached
        self.trusted = False  # no change since the last whole read can have been missed
        self.values: dict[str, bytes] = {}
        self.digest = 0  # the XOR of a hash of each key and value, so that it can be updated one key at a time
        self.changed: set[str] = set()  # the keys whose values have changed since the reader last emptied this
        self.reading = asyncio.Lock()  # held for a whole read
        self._meanwhile: list[Change] | None = None  # the changes that came during that read
        self._is_unbroken = False  # the watch has held during that read

    @property
    def follows_changes(self) -> bool:
        return self.trusted and len(self.values) > SMALL_KEYS

    def on_changes(self, changes: list[Change] | None) -> None:
        """Takes changes from the watch. None means that the watch was broken, and anything may have changed."""
        if changes is None:
            self.trusted = self._is_unbroken = False
            return
        if self._meanwhile is not None:
            self._meanwhile += changes
        self._apply(changes)

    def begin_read(self) -> None:
        self._meanwhile, self._is_unbroken = [], True

    async def compare(self, reading: Reading) -> list[str]:
        """Returns the keys of a reading that have other values here. A large one is compared a little at a time."""
        items, own, differing = iter(reading.values.items()), self.values, []
        for start in range(0, len(reading.values), _KEYS_A_TURN):
            if start:
                await asyncio.sleep(0)
            differing += [key for key, value in islice(items, _KEYS_A_TURN) if own.get(key) != value]
        return differing

    def end_read(self, reading: Reading | None, differing: list[str]) -> None:
        """Takes the values that were read, given what `compare` returned, and then the changes that came meanwhile."""
        meanwhile, self._meanwhile = self._meanwhile or [], None
        if reading:
            self._take(reading.values, [*differing, *(change.key for change in meanwhile)])
            self.revision, self.trusted = reading.revision, self._is_unbroken
            self._apply(meanwhile)

    def _take(self, values: Mapping[str, bytes], differing: list[str]) -> None:
        others = {key for key in differing if ".meta" in key and key in values and not self._is_data(key)}
        for key in differing:
            if key not in others:
                self._set(key, values.get(key))
        if len(self.values) != len(values) - len(others):
            for key in self.values.keys() - values.keys():
                self._set(key, None)

    def _apply(self, changes: list[Change]) -> None:
        start = self.revision
        for change in changes if self.follows_changes else ():
            if change.revision > start:
                self.revision = change.revision
                if self._is_data(change.key):
                    self._set(change.key, change.value)

    def _set(self, key: str, value: bytes | None) -> None:
        if (old := self.values.get(key)) == value:
            return
        self.changed.add(key)
        for each in (old, value):
            if each is not None:
                self.digest ^= xxhash.xxh3_128_intdigest(key.encode(errors="surrogateescape") + b"\0" + each)
        if value is None:
            del self.values[key]
        else:
            self.values[key] = value

    def _is_data(self, key: str) -> bool:
        """A key named `.meta`, and all keys under it, are no part of a source."""
        return ".meta" not in key[len(self.target) :].split("/")


async def read_whole(store: Store, mirrors: Sequence[Mirror]) -> dict[Mirror, StoreError]:
    """Has the mirrors take their targets' values at one revision. Returns the errors of those that it cannot read."""
    found: dict[Mirror, tuple[Reading, list[str]]] = {}
    async with contextlib.AsyncExitStack() as stack:
        for mirror in sorted(mirrors, key=id):
            await stack.enter_async_context(mirror.reading)
        for mirror in mirrors:
            mirror.begin_read()
        try:
            readings = await store.read([mirror.target for mirror in mirrors]) if mirrors else []
            pairs = list(zip(mirrors, readings, strict=True))
            found = {mirror: (each, await mirror.compare(each)) for mirror, each in pairs if isinstance(each, Reading)}
        finally:
            for mirror in mirrors:
                mirror.end_read(*found.get(mirror, (None, [])))
    return {mirror: each for mirror, each in pairs if isinstance(each, StoreError)}


async def bring_up_to_date(store: Store, mirrors: Sequence[Mirror]) -> dict[Mirror, StoreError]:
    """Reads the small targets, at one revision. Returns the errors of those that it cannot read."""
    while True:
        large = {mirror for mirror in mirrors if mirror.follows_changes}
        errors = await read_whole(store, [mirror for mirror in mirrors if mirror not in large])
        if all(mirror.follows_changes for mirror in large):  # no watch broke during the read
            return errors
