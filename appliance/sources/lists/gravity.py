"""Reads the rules that one group has in Pi-hole's gravity.db, of Pi-hole 5 or 6."""

import sqlite3
from collections.abc import Callable, Collection, Iterator
from typing import Any

from appliance.errors import quoted
from appliance.sources.lists import pihole_regex
from appliance.sources.lists.rows import ROWS_PER_REPORT, cell_text
from appliance.sources.lists.rules import Rules
from appliance.sources.lists.scan import add_common_row
from appliance.sources.text import SourceError
from shm.blocklist.rules import Kind

TABLES = frozenset(("gravity", "adlist", "adlist_by_group", "domainlist", "domainlist_by_group", "group"))

_DEFAULT_GROUP = 0
_EXACT_ALLOW, _EXACT_DENY, _REGEX_ALLOW, _REGEX_DENY = range(4)  # the values of domainlist.type
_MAX_LISTS = 10_000


def read_gravity(
    database: sqlite3.Connection, tables: Collection[str], group: str, rules: Rules, progress: Callable[[str], None]
) -> None:
    """`group` is the name of one of Pi-hole's groups, or empty for its default group."""
    label, number = rules.label, _group_number(database, group, rules)
    if number is None:
        return
    found = database.execute(
        "SELECT CAST(id AS INTEGER) FROM adlist JOIN adlist_by_group ON adlist_id = id"
        " WHERE enabled AND group_id = ? AND id NOT NULL",
        [number],
    ).fetchmany(_MAX_LISTS + 1)
    if len(found) > _MAX_LISTS:
        raise SourceError(f"{label}: more than the limit of {_MAX_LISTS:,} lists in one group")
    lists, subscribed_allows = ", ".join(str(each) for (each,) in found), 0
    rules.label = f"{label}:gravity"
    _read_subscribed(database, "gravity", lists, 0, rules, progress)
    if "antigravity" in tables:
        rules.label = f"{label}:antigravity"
        subscribed_allows = _read_subscribed(database, "antigravity", lists, Kind.ALLOW, rules, progress)
    rules.label = f"{label}:domainlist"
    # An exact deny entry wins over a subscribed allow list. It outranks other allow rules only if it has to for that.
    _read_entries(database, number, Kind.IMPORTANT if subscribed_allows else 0, rules)


def _group_number(database: sqlite3.Connection, wanted: str, rules: Rules) -> object:
    """Return the group's id, or None if the group is disabled."""
    rows = database.execute('SELECT id, CAST(name AS TEXT), enabled FROM "group" ORDER BY id').fetchmany(_MAX_LISTS)
    groups = [(number, cell_text(name or b""), enabled) for number, name, enabled in rows]
    for number, name, enabled in groups:
        if name.casefold() == wanted.casefold() if wanted else number == _DEFAULT_GROUP:
            if not enabled:
                rules.note(f"the group {quoted(name)} is disabled in Pi-hole, so it has no rules")
            if not wanted and len(groups) > 1:
                rules.note("this list has the rules of Pi-hole's default group; one with pihole_group has another's")
            return number if enabled else None
    known = quoted(", ".join(name for _, name, _ in groups))
    raise SourceError(f"{rules.label}: Pi-hole has no group {quoted(wanted or 'Default')}, but only {known}")


def _read_subscribed(
    database: sqlite3.Connection, table: str, lists: str, kind: int, rules: Rules, progress: Callable[[str], None]
) -> int:
    """Add the rows of these lists, and return their number. A row is a name, or ||NAME^ with @@ before it to allow."""
    exact, index, count = rules.number(kind | Kind.SELF), rules.index, 0
    query = f"SELECT rowid, CAST(domain AS TEXT) FROM {table} WHERE adlist_id IN ({lists})"
    rows: Iterator[Any] = database.execute(query)
    subtree, no_cells = rules.number(kind | Kind.SUBTREE), list[Any]()
    for count, (row, domain) in enumerate(rows, 1):
        if not (domain and add_common_row(domain, no_cells, index, exact)):
            name = cell_text(domain or b"").removeprefix("@@")
            try:
                if not (name.startswith("||") and name.endswith("^")):
                    rules.add(name, kind | Kind.SELF)
                elif not add_common_row(name[2:-1].encode(errors="replace"), no_cells, index, subtree):
                    rules.add(name[2:-1], kind | Kind.SUBTREE)
            except ValueError as error:
                rules.skip(row, error)
        if not count % ROWS_PER_REPORT:
            progress(f"{count:,} rows of {table}")
    return count


def _read_entries(database: sqlite3.Connection, group: object, rank: int, rules: Rules) -> None:
    """Add the entries that were made by hand. `rank` is that of the exact deny entries."""
    allows = Kind.IMPORTANT | Kind.ALLOW  # so that it also wins over another group's list
    kinds = {_EXACT_ALLOW: allows, _EXACT_DENY: rank, _REGEX_ALLOW: allows, _REGEX_DENY: 0}
    for row, entry_type, domain in database.execute(
        "SELECT CAST(id AS INTEGER), type, CAST(domain AS TEXT) FROM domainlist JOIN domainlist_by_group"
        " ON domainlist_id = id WHERE enabled AND group_id = ? AND id NOT NULL ORDER BY id",
        [group],
    ):
        try:
            if entry_type not in kinds:
                raise ValueError("its type is none of Pi-hole's")
            if entry_type in (_REGEX_ALLOW, _REGEX_DENY):
                pihole_regex.parse_filter(cell_text(domain or b""), rules, kinds[entry_type])
            else:
                rules.add(cell_text(domain or b""), kinds[entry_type] | Kind.SELF)
        except ValueError as error:
            rules.skip(row, error)
