"""The store in an SQLite file in the state directory. The appliance and the commands each open it as they need it.

Every version of a key is a row, and a deletion is a row without a value. As in etcd, compaction removes all versions
that were replaced up to some revision. The file is not created until the first write, so that an appliance on a full
disk can still start.
"""

import asyncio
import contextlib
import os
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TypeVar

from appliance.store.interface import (
    MAX_BYTES,
    Change,
    Listener,
    Reading,
    StoreError,
    covers,
    key_bytes,
    key_range,
    key_text,
    too_large_error,
)
from workers.ticks import until_tick

FORMAT_VERSION = 1
KEPT_REVISIONS = 10_000
KEPT_BYTES = 256 * 2**20  # the limit on the total size of values that are no longer current

_APPLICATION_ID = 0x73646E73
_BUSY_SECONDS = 30
_POLL_SECONDS = 1.0
_SCHEMA = (
    # `until` is the revision that replaced the row, or NULL while the row is current. In a deletion's row, `until`
    # equals `revision`, so that no read finds it.
    "CREATE TABLE versions (key BLOB NOT NULL, revision INTEGER NOT NULL, until INTEGER, size INTEGER NOT NULL,"
    " value BLOB, UNIQUE (key, revision))",
    "CREATE INDEX by_revision ON versions (revision)",
    "CREATE INDEX by_end ON versions (until, size) WHERE until IS NOT NULL",
    "CREATE TABLE state (revision INTEGER NOT NULL, compacted INTEGER NOT NULL)",
    "INSERT INTO state VALUES (1, 0)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)

_Result = TypeVar("_Result")


class EmbeddedStore:
    def __init__(self, path: Path) -> None:
        self.location = str(path)
        self.revision: int | None = None
        self.error: str | None = None
        self._path = path
        self._poll_now = asyncio.Event()

    async def read(self, targets: Sequence[str], revision: int = 0) -> list[Reading | StoreError]:
        def read_all(database: sqlite3.Connection) -> list[Reading | StoreError]:
            self.revision, compacted = _state(database)
            if revision and not compacted <= revision <= self.revision:
                raise StoreError(f"the store does not have revision {revision}")
            return [_read(database, target, *key_range(target), revision or self.revision) for target in targets]

        try:
            return await self._run(read_all)
        except StoreError as error:
            return [error for _ in targets]

    async def page(self, prefix: str, after: str, limit: int) -> Reading:
        start, end = key_range(prefix)
        start = max(start, key_bytes(after) + b"\0")
        reading = await self._run(lambda database: _read(database, prefix, start, end, _state(database)[0], limit))
        if isinstance(reading, StoreError):
            raise reading
        return reading

    async def commit(
        self, expected: Mapping[str, int], puts: Mapping[str, bytes], deletes: Sequence[str] = ()
    ) -> int | None:
        assert all(deletes), "an empty target covers every key"
        revision = await self._run(lambda database: _commit(database, expected, puts, deletes), writing=True)
        self.poll_now()
        return revision

    async def history(self, key: str) -> list[Change]:
        query = "SELECT revision, value FROM versions WHERE key = ? ORDER BY revision"
        rows = await self._run(lambda database: database.execute(query, [key_bytes(key)]).fetchall())
        return [Change(revision, key, value) for revision, value in rows]

    async def watch(self, targets: Sequence[str], listener: Listener) -> None:
        seen: int | None = None
        stamp: tuple[int, ...] | None = None
        while True:
            if (now := self._stamp()) != stamp or self._poll_now.is_set():
                self._poll_now.clear()
                since = seen if stamp and stamp[:1] == now[:1] else None  # a new inode means the store was replaced
                try:
                    stamp = now
                    seen, changes = await self._run(partial(_since, seen=since))
                except StoreError:
                    seen, changes = None, None
                for target in targets:
                    own = None if changes is None else [change for change in changes if covers(target, change.key)]
                    if own != []:
                        listener(target, own)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(until_tick(_POLL_SECONDS)):
                    await self._poll_now.wait()

    def poll_now(self) -> None:
        self._poll_now.set()

    def _stamp(self) -> tuple[int, ...]:
        """Return values that change whenever the file is written or replaced, or () if there is no file."""
        try:
            status = self._path.stat()
        except OSError:
            return ()
        return status.st_ino, status.st_size, status.st_ctime_ns

    async def _run(self, work: Callable[[sqlite3.Connection], _Result], writing: bool = False) -> _Result:
        try:
            result = await asyncio.to_thread(self._transact, work, writing)
        except (sqlite3.Error, OSError) as error:
            self.error = f"{self._path}: {getattr(error, 'strerror', error)}"
            raise StoreError(self.error) from None
        self.error = None
        return result

    def _transact(self, work: Callable[[sqlite3.Connection], _Result], writing: bool) -> _Result:
        """Run `work` in one transaction. If nothing was ever written, a reader sees an empty store in memory."""
        if writing:
            self._create()
        with contextlib.closing(self._connect(self._path if self._path.exists() else ":memory:")) as database:
            database.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
            if self._is_formatted(database):
                result = work(database)
                database.execute("COMMIT")
                return result
            if writing:
                return self._format(database, work)
        with contextlib.closing(self._connect(":memory:")) as empty:
            empty.execute("BEGIN")
            return self._format(empty, work)

    def _connect(self, path: Path | str) -> sqlite3.Connection:
        database = sqlite3.connect(path, timeout=_BUSY_SECONDS, isolation_level=None)
        database.execute("PRAGMA synchronous = EXTRA")  # FULL could lose the last commit to a power cut
        return database

    def _format(self, database: sqlite3.Connection, work: Callable[[sqlite3.Connection], _Result]) -> _Result:
        """Create the schema in the open transaction, run `work`, and commit."""
        for statement in _SCHEMA:
            database.execute(statement)
        result = work(database)
        database.execute("COMMIT")
        return result

    def _is_formatted(self, database: sqlite3.Connection) -> bool:
        """Return whether the database has the schema. Raises if it is another program's, or of another version."""
        (owner,), (version,), (tables,) = (
            database.execute(f"PRAGMA {name}").fetchone()
            for name in ("application_id", "user_version", "schema_version")
        )
        if tables and owner != _APPLICATION_ID:
            raise sqlite3.DatabaseError("not a store of shardns")
        if tables and version != FORMAT_VERSION:
            raise sqlite3.DatabaseError(f"its format is version {version}, and this shardns knows {FORMAT_VERSION}")
        return bool(tables)

    def _create(self) -> None:
        """Create the file if it is missing.

        A command run by root gives the file to the directory's owner, so that the appliance is not locked out of it.
        """
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with contextlib.suppress(FileExistsError):
            descriptor = os.open(self._path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600)
            try:
                if os.geteuid() == 0:
                    os.fchown(descriptor, self._path.parent.stat().st_uid, self._path.parent.stat().st_gid)
            finally:
                os.close(descriptor)


def _state(database: sqlite3.Connection) -> tuple[int, int]:
    state: tuple[int, int] = database.execute("SELECT revision, compacted FROM state").fetchone()
    return state


def _read(
    database: sqlite3.Connection, target: str, start: bytes, end: bytes, revision: int, limit: int = -1
) -> Reading | StoreError:
    reading, size = Reading(revision, {}, {}), 0
    for key, changed_at, value in database.execute(
        "SELECT key, revision, value FROM versions WHERE key >= ? AND key < ? AND +revision <= ?"
        " AND (until IS NULL OR +until > ?) ORDER BY key LIMIT ?",
        (start, end, revision, revision, limit),
    ):
        reading.values[key_text(key)], reading.changed_at[key_text(key)] = value, changed_at
        size += len(key) + len(value)
        if size > MAX_BYTES:
            return too_large_error(target)
    return reading


def _since(database: sqlite3.Connection, seen: int | None) -> tuple[int, list[Change] | None]:
    """Return the current revision and the changes after `seen`. The changes are None if they cannot be known."""
    revision, compacted = _state(database)
    if seen is None or not compacted <= seen <= revision:
        return revision, None
    rows = database.execute("SELECT revision, key, value FROM versions WHERE revision > ? ORDER BY revision", [seen])
    return revision, [Change(at, key_text(key), value) for at, key, value in rows]


def _commit(
    database: sqlite3.Connection, expected: Mapping[str, int], puts: Mapping[str, bytes], deletes: Sequence[str]
) -> int | None:
    """Carry out `Store.commit`, and then compact the history to within KEPT_REVISIONS and KEPT_BYTES."""
    for key, changed_at in expected.items():
        row = database.execute("SELECT revision FROM versions WHERE key = ? AND until IS NULL", [key_bytes(key)])
        if (row.fetchone() or [0])[0] != changed_at:
            return None
    revision = _state(database)[0] + 1
    rows: dict[bytes, bytes | None] = {}
    for target in deletes:
        query = "SELECT key FROM versions WHERE key >= ? AND key < ? AND until IS NULL"
        rows.update((key, None) for (key,) in database.execute(query, key_range(target)))
    rows.update((key_bytes(key), value) for key, value in puts.items())
    if not rows:
        return revision - 1
    database.executemany("UPDATE versions SET until = ? WHERE key = ? AND until IS NULL", ((revision, k) for k in rows))
    database.executemany(
        "INSERT INTO versions VALUES (?, ?, ?, ?, ?)",
        ((key, revision, revision if value is None else None, len(value or b""), value) for key, value in rows.items()),
    )
    (over,) = database.execute(
        "SELECT max(until) FROM (SELECT until, sum(size) OVER (ORDER BY until DESC) AS kept FROM versions"
        " WHERE until IS NOT NULL) WHERE kept > ?",
        [KEPT_BYTES],
    ).fetchone()
    compacted = max(_state(database)[1], revision - KEPT_REVISIONS, min(over or 0, revision - 1))
    database.execute("DELETE FROM versions WHERE until <= ?", [compacted])
    database.execute("UPDATE state SET revision = ?, compacted = ?", (revision, compacted))
    return revision
