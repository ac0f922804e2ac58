"""Opens a blocklist that is an SQLite database, and reads the tables of the dnsmasq-sqlite fork."""

import contextlib
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import Any

from appliance.errors import quoted
from appliance.sources.domain_names import parse_address
from appliance.sources.lists import gravity
from appliance.sources.lists.rows import ROWS_PER_REPORT, cell_text
from appliance.sources.lists.rules import Rules, parse_listed
from appliance.sources.lists.scan import add_common_row
from appliance.sources.text import SQLITE_MAGIC, Document, SourceError, is_database, read_bytes
from shm.blocklist.rules import Kind, RegexRule

_NAME_TABLES = {
    **dict.fromkeys(("domain", "domain_ips", "block_wildcard"), Kind.SUBTREE),
    **dict.fromkeys(("domain_exact", "domain_exact_ips", "block_hosts", "block_exact"), Kind.SELF),
}
_REGEX_TABLES = ("domain_regex", "block_regex")
MAX_ROW = 2**18  # bytes; a name with the most addresses allowed takes less than half of this
# The budget of SQLite virtual-machine steps: a fixed allowance, plus some for each byte of the database. Reading an
# ordinary table takes less than one step per byte.
FREE_STEPS, STEPS_PER_BYTE = 20_000_000, 20
_STEPS_PER_CHECK = 100_000
_BUSY_SECONDS = 10
_LIMITS = {
    "SQLITE_INTERRUPT": "it takes more steps than the limit for a database of this size; does a view never end?",
    "SQLITE_TOOBIG": f"a row is larger than the limit of {MAX_ROW >> 10} KiB",
}


def read_database(document: Document, rules: Rules, scratch: Path, progress: Callable[[str], None], group: str) -> None:
    try:
        with _as_file(document, scratch) as path, _snapshot(path) as database:
            _limit(database)
            found = database.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view') ORDER BY name")
            tables = [name.decode(errors="replace").lower() for (name,) in found]
            if gravity.TABLES.issubset(tables):
                gravity.read_gravity(database, tables, group, rules, progress)
                return
            if group:
                raise SourceError(f"{document.label}: it is not Pi-hole's gravity.db, so it can have no pihole_group")
            used = [table for table in tables if table in _NAME_TABLES or table in _REGEX_TABLES]
            if not used:
                raise SourceError(f"{document.label}: the database has no table such as domain, block_exact or gravity")
            unused = [table for table in tables if table not in used and not table.startswith("sqlite_")]
            rules.notes += [f"table {quoted(table)} is not used" for table in unused]
            for table in used:
                rules.label = f"{document.label}:{table}"
                _read_table(database, table, rules, progress)
    except sqlite3.Error as error:
        cause = _LIMITS.get(getattr(error, "sqlite_errorname", ""), error)
        raise SourceError(f"{rules.label}: {cause}") from None


@contextlib.contextmanager
def _as_file(document: Document, scratch: Path) -> Iterator[Path]:
    """Yield a path that SQLite can open: the document's own file, or else a decompressed temporary copy."""
    if document.path and is_database(document.path):
        yield Path(document.path)
        return
    directory = Path(tempfile.mkdtemp(dir=scratch, suffix=".scratch"))
    try:
        with (directory / "copy").open("wb") as copy:
            copy.writelines(read_bytes(document))
        yield directory / "copy"
    finally:
        shutil.rmtree(directory)


@contextlib.contextmanager
def _snapshot(path: Path) -> Iterator[sqlite3.Connection]:
    """Open a database read-only in one transaction, so that all tables are read from one version of it."""
    before = _identity(path)
    with path.open("rb") as file:
        header = file.read(20)
    # To read a database in WAL mode, SQLite creates files beside it. If there is no -wal file, nobody has the database
    # open, so it can be opened as immutable, which creates none. But that takes no lock either, so a writer that starts
    # meanwhile can change the file under us. Then whatever was read is thrown away.
    unlocked = header.startswith(SQLITE_MAGIC) and header[18:] == b"\2\2" and not Path(f"{path.resolve()}-wal").exists()
    uri = f"{path.absolute().as_uri()}?mode=ro&immutable={int(unlocked)}"
    with contextlib.closing(sqlite3.connect(uri, uri=True, timeout=_BUSY_SECONDS, isolation_level=None)) as database:
        database.text_factory = bytes
        database.execute("PRAGMA trusted_schema = OFF")
        database.execute("BEGIN")
        try:
            yield database
        finally:
            if unlocked and _identity(path) != before:
                raise sqlite3.OperationalError("it was written to while it was read")


def _identity(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _limit(database: sqlite3.Connection) -> None:
    """Limit the size of a row and the total work, since a view can run a query that never ends."""
    database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_ROW)
    pages, page_size = (database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "page_size"))
    steps, most = count(_STEPS_PER_CHECK, _STEPS_PER_CHECK), FREE_STEPS + STEPS_PER_BYTE * pages * page_size
    database.set_progress_handler(lambda: next(steps) > most, _STEPS_PER_CHECK)


def _read_table(database: sqlite3.Connection, table: str, rules: Rules, progress: Callable[[str], None]) -> None:
    present = {column[0].lower() for column in database.execute(f"SELECT * FROM {table} LIMIT 0").description}
    wanted = ["pattern"] if table in _REGEX_TABLES else ["domain", *sorted(present & {"ipv4", "ipv6"})]
    kind = _NAME_TABLES.get(table)

    @lru_cache(4096)
    def number(*cells: bytes | None) -> int:
        words = [word for cell in cells if cell for word in cell_text(cell).replace(",", " ").split()]
        return rules.number(kind or 0, addresses=tuple(map(parse_address, words)))

    index, bare = rules.index, number() if kind else 0
    columns = ", ".join(f"CAST({column} AS TEXT)" for column in wanted)
    rows: Iterator[Any] = database.execute(f"SELECT {columns} FROM {table}")
    for row_number, (first, *cells) in enumerate(rows, 1):
        try:
            if not first:
                raise ValueError(f"its {wanted[0]} is empty")
            if kind is None:
                rules.add_regex(RegexRule(cell_text(first), cell_text(first), b"", 0))
            elif not (add_common_row(first, cells, index, bare) or add_common_row(first, [], index, number(*cells))):
                name = cell_text(first).removeprefix("*.").removeprefix(".") if kind & Kind.BELOW else cell_text(first)
                rules.index.add(parse_listed(name), number(*cells))
        except ValueError as error:
            rules.skip(row_number, error)
        if not row_number % ROWS_PER_REPORT:
            progress(f"{row_number:,} rows of {table}")
