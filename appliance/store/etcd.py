"""The store in etcd, over its gRPC API."""

import asyncio
import contextlib
import itertools
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

from grpclib.const import Status
from grpclib.exceptions import GRPCError

from appliance.config.schema import Etcd
from appliance.store.etcd_client import FAILURES, NO_SPACE, PING_SECONDS, Connection, EtcdClient
from appliance.store.etcd_pb2 import (
    DeleteResponse,
    RangeRequest,
    RangeResponse,
    TxnRequest,
    TxnResponse,
    WatchRequest,
    WatchResponse,
)
from appliance.store.interface import (
    MAX_BYTES,
    Change,
    ForbiddenError,
    Listener,
    Reading,
    StoreError,
    key_bytes,
    key_range,
    key_text,
    read_one,
    too_large_error,
)
from appliance.store.key_windows import Window

_FIRST_PAGE_KEYS = 500
# The most keys in a page. For each page etcd walks all the remaining keys, so small pages take quadratic time.
_PAGE_KEYS = 4000
_PAGE_BYTES = 4 * 2**20
_RETRY_SECONDS = (0.05, 2.0)  # the first pause and the longest
_REFUSED_SECONDS = 30.0  # the pause before a refused watch is requested again
# A replay of history is taken to be over after this much silence. etcd sends past events every 100 ms, and does not
# mark the last one.
_QUIET_SECONDS = 1.0
_BY_MOD_REVISION = 2
_FIRST_WATCH_ID = 2**32  # far from those of a proxy, which counts from 0
_WATCHES_AT_ONCE = 100  # that are requested and not yet confirmed

_Result = TypeVar("_Result")


class EtcdStore:
    def __init__(self, settings: Etcd) -> None:
        self.revision: int | None = None
        self.error: str | None = None
        self.location = str(settings.endpoints[0])
        self._client = EtcdClient(settings)
        self._timeout = settings.timeout

    async def read(self, targets: Sequence[str], revision: int = 0) -> list[Reading | StoreError]:
        async def read_all(connection: Connection) -> list[Reading | StoreError]:
            readings: list[Reading | StoreError] = []
            at = revision
            for target in targets:
                try:
                    reading = await _read(connection, target, at)
                except GRPCError as error:
                    if error.status is not Status.PERMISSION_DENIED:
                        raise
                    reading = ForbiddenError(f"etcd does not let this user read {target}")
                readings.append(reading)
                if isinstance(reading, Reading):
                    at = reading.revision
            self.revision = self.revision if revision else at or self.revision
            return readings

        try:
            return await self._attempt(read_all)
        except StoreError as error:
            return [error for _ in targets]

    async def page(self, prefix: str, after: str, limit: int) -> Reading:
        start, end = key_range(prefix)
        request = RangeRequest(key=max(start, key_bytes(after) + b"\0"), range_end=end, limit=limit)
        page = await self._attempt(lambda connection: connection.call("KV/Range", request, RangeResponse))
        return _add_page(Reading(page.header.revision, {}, {}), page)

    async def commit(
        self, expected: Mapping[str, int], puts: Mapping[str, bytes], deletes: Sequence[str] = ()
    ) -> int | None:
        assert all(deletes), "an empty target covers every key"
        request = TxnRequest()
        for key, revision in expected.items():
            request.compare.add(target=_BY_MOD_REVISION, key=key_bytes(key), mod_revision=revision)
        for start, end in map(key_range, deletes):
            request.success.add(delete=TxnRequest.Delete(key=start, range_end=end))
        for key, value in puts.items():
            request.success.add(put=TxnRequest.Put(key=key_bytes(key), value=value))

        async def transact(connection: Connection) -> int | None:
            try:
                response = await connection.call("KV/Txn", request, TxnResponse)
            except GRPCError as error:
                if puts or NO_SPACE not in (error.message or ""):
                    raise
                return await _delete_while_full(connection, expected, deletes)
            return response.header.revision if response.succeeded else None

        return await self._attempt(transact)

    async def history(self, key: str) -> list[Change]:
        newest = (await read_one(self, key)).changed_at.get(key)
        start = 1
        while isinstance(found := await self._attempt(partial(self._replay, key, start, newest)), int):
            start = found + 1  # the history up to `found` has been compacted away
        oldest = await read_one(self, key, start - 1) if start > 1 else Reading(0, {}, {})
        return [Change(oldest.changed_at[key], key, value) for value in oldest.values.values()] + found

    async def watch(self, targets: Sequence[str], listener: Listener) -> None:
        clock, pause = asyncio.get_running_loop().time, _RETRY_SECONDS[0]
        for endpoint in itertools.cycle(self._client.endpoints()):
            began = clock()
            with contextlib.suppress(*FAILURES):  # the listener reads again, and that read reports the failure
                await self._client.attempt_at(endpoint, lambda connection: self._watch(connection, targets, listener))
            for target in targets:
                listener(target, None)
            pause = _RETRY_SECONDS[0] if clock() - began > PING_SECONDS else min(2 * pause, _RETRY_SECONDS[1])
            await asyncio.sleep(pause)

    def poll_now(self) -> None:
        pass

    async def _attempt(self, operation: Callable[[Connection], Awaitable[_Result]]) -> _Result:
        try:
            result = await self._client.attempt(operation)
        except StoreError as error:
            self.error = str(error)
            raise
        self.location, self.error = str(self._client.endpoint), None
        return result

    async def _watch(self, connection: Connection, targets: Sequence[str], listener: Listener) -> None:
        """Watch all the targets on one connection, until it fails or a refused watch is due to be requested again.

        etcd takes the ids that we give our watches, and confirms them in order. Its gRPC proxy assigns its own ids, and
        may confirm in any order. So only one watch is requested at a time, until one has got the id that we gave it.
        """
        async with asyncio.timeout(self._timeout) as limit, connection.watch() as stream:
            await _check_token(connection, targets[0])
            unsent, unconfirmed = deque(enumerate(targets, _FIRST_WATCH_ID)), deque[tuple[int, str]]()
            watched: dict[int, str] = {}
            clock, was_refused = asyncio.get_running_loop().time, False

            async def create(count: int) -> None:
                for _ in range(min(count, len(unsent))):
                    unconfirmed.append(unsent.popleft())
                    start, end = key_range(unconfirmed[-1][1])
                    request = WatchRequest.Create(key=start, range_end=end, watch_id=unconfirmed[-1][0])
                    await stream.send_message(WatchRequest(create=request))

            await create(1)
            async for response in stream:
                if response.created and unconfirmed and (response.canceled or response.watch_id not in watched):
                    wanted_id, target = unconfirmed.popleft()
                    was_refused |= response.canceled  # keep watching the others until the retry
                    if not response.canceled:
                        watched[response.watch_id] = target
                        listener(target, None)
                    await create(
                        _WATCHES_AT_ONCE - len(unconfirmed) if response.watch_id == wanted_id else not unconfirmed
                    )
                    seconds = self._timeout if unconfirmed else _REFUSED_SECONDS if was_refused else None
                    limit.reschedule(seconds and clock() + seconds)
                elif response.canceled or response.watch_id not in watched:
                    raise ConnectionAbortedError
                else:
                    listener(watched[response.watch_id], None if response.created else _changes(response))

    async def _replay(self, key: str, start: int, newest: int | None, connection: Connection) -> list[Change] | int:
        """Return the key's changes from revision `start` on or, if etcd has compacted those, the compaction's revision.

        `newest` is the revision of the key's last change, or None if the key does not exist now.
        """
        changes: list[Change] = []
        if newest is not None and newest < start:
            return changes
        try:
            async with asyncio.timeout(self._timeout) as limit, connection.watch() as stream:
                request = WatchRequest.Create(key=key_bytes(key), start_revision=start)
                await stream.send_message(WatchRequest(create=request))
                async for response in stream:
                    changes += _changes(response)
                    if response.canceled or (newest and changes and changes[-1].revision >= newest):
                        await stream.cancel()
                        return int(response.compact_revision) or changes
                    limit.reschedule(asyncio.get_running_loop().time() + (self._timeout if newest else _QUIET_SECONDS))
        except TimeoutError:
            if newest:
                raise
        return changes


async def _delete_while_full(connection: Connection, expected: Mapping[str, int], deletes: Sequence[str]) -> int | None:
    """Do a commit that only deletes, without a transaction. A full etcd refuses every transaction, but takes deletes.

    Nobody else can put a key meanwhile. The expected keys go first, so that no pointer outlives its chunks.
    """
    revision = 0
    for key, changed_at in expected.items():
        found = await connection.call("KV/Range", RangeRequest(key=key_bytes(key)), RangeResponse)
        if (found.entries[0].mod_revision if found.entries else 0) != changed_at:
            return None
    for start, end in map(key_range, sorted(deletes, key=lambda target: target not in expected)):
        response = await connection.call("KV/DeleteRange", TxnRequest.Delete(key=start, range_end=end), DeleteResponse)
        revision = response.header.revision
    return revision


async def _check_token(connection: Connection, target: str) -> None:
    """Make a read, which raises if the login token has expired.

    etcd may refuse a watch with the same message for an expired token as for a missing permission. A read tells the two
    apart.
    """
    try:
        await connection.call("KV/Range", RangeRequest(key=key_bytes(target)), RangeResponse)
    except GRPCError as error:
        if error.status is not Status.PERMISSION_DENIED:
            raise


async def _read(connection: Connection, target: str, revision: int) -> Reading | StoreError:
    """Read a target page by page, all at one revision, sizing the pages by the values seen so far."""
    window, size, limit = Window(*key_range(target)), 0, _FIRST_PAGE_KEYS
    reading = Reading(revision, {}, {})
    while True:
        request = RangeRequest(key=window.start, range_end=window.end, limit=limit, revision=reading.revision)
        page = await connection.call("KV/Range", request, RangeResponse)
        reading = _add_page(reading._replace(revision=reading.revision or page.header.revision), page)
        size += page.ByteSize()
        if size > MAX_BYTES:
            return too_large_error(target)
        if page.more:
            window.after_full_page(page.entries[0].key, page.entries[-1].key)
        elif not window.after_its_last_page():
            return reading
        limit = max(1, min(_PAGE_KEYS, _PAGE_BYTES * len(reading.values) // size))


def _add_page(reading: Reading, page: RangeResponse) -> Reading:
    for entry in page.entries:
        key = key_text(entry.key)
        reading.values[key], reading.changed_at[key] = entry.value, entry.mod_revision
    return reading


def _changes(response: WatchResponse) -> list[Change]:
    return [
        Change(event.entry.mod_revision, key_text(event.entry.key), None if event.deleted else event.entry.value)
        for event in response.events
    ]
