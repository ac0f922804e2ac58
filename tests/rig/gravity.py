"""A database with the tables and columns that shardns reads of Pi-hole's gravity.db."""

import contextlib
import sqlite3

_TABLES = """
    CREATE TABLE "group" (id INTEGER PRIMARY KEY, enabled BOOLEAN, name TEXT);
    CREATE TABLE adlist (id INTEGER PRIMARY KEY, enabled BOOLEAN);
    CREATE TABLE adlist_by_group (adlist_id INTEGER, group_id INTEGER);
    CREATE TABLE gravity (domain TEXT, adlist_id INTEGER);
    CREATE TABLE antigravity (domain TEXT, adlist_id INTEGER);
    CREATE TABLE domainlist (id INTEGER PRIMARY KEY, type INTEGER, domain TEXT, enabled BOOLEAN);
    CREATE TABLE domainlist_by_group (domainlist_id INTEGER, group_id INTEGER);
    INSERT INTO "group" VALUES (0, 1, 'Default'), (1, 1, 'Kids'), (2, 0, 'Guests');
"""
ALLOW, DENY, REGEX_ALLOW, REGEX_DENY = range(4)


def gravity_db(lists=(), entries=(), script=""):
    """A list is its table and rows, and an entry its type and text. Whether it is enabled, and its groups, follow."""
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        database.executescript(_TABLES)
        for number, (table, rows, enabled, groups) in enumerate(lists, 1):
            database.execute("INSERT INTO adlist VALUES (?, ?)", (number, enabled))
            database.executemany("INSERT INTO adlist_by_group VALUES (?, ?)", [(number, each) for each in groups])
            database.executemany(f"INSERT INTO {table} VALUES (?, ?)", [(row, number) for row in rows])
        for number, (*entry, groups) in enumerate(entries, 1):
            database.execute("INSERT INTO domainlist VALUES (?, ?, ?, ?)", (number, *entry))
            database.executemany("INSERT INTO domainlist_by_group VALUES (?, ?)", [(number, each) for each in groups])
        database.executescript(script)
        return database.serialize()
