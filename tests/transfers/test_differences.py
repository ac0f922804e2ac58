"""IXFR: a secondary that applies the difference must end up with what a whole transfer has."""

import asyncio
from collections import Counter

import pytest

from appliance.builder.publish import journal
from shm.board.board import Board
from shm.board.counters import CounterBlock
from shm.primitives.rrset import SOA
from tests.rig.changing_names import ZONES, ChangingNames
from tests.rig.transfers import transferred
from workers.answering.engine import Engine
from workers.answering.view import View

BOARD = Board()


def transfer(names, apex, serial=None):
    engine = Engine(View(names.segment_dir.directory, names.served.manifest), CounterBlock(), BOARD)
    return transferred(engine, BOARD, apex, serial)


def is_difference(records):
    return len(records) > 2 and records[1][2].rdtype == SOA


def applied(zone, changes):
    middle = changes.index(changes[0], 1)
    deleted, added = changes[1:middle], changes[middle:-1]
    assert set(deleted) <= zone
    assert not set(added) & (zone - set(deleted))
    assert max(Counter(changes[1:-1]).values()) == 1
    return zone - set(deleted) | set(added)


@pytest.mark.parametrize("seed", range(2))
def test_the_difference_from_any_recent_serial_leads_to_the_whole_zone(tmp_path, seed):
    async def run():
        names, history, differences = ChangingNames(tmp_path, seed), {apex: {} for apex in ZONES}, Counter()
        await names.start()
        for number in range(1, 40):
            for apex, earlier in history.items():
                whole = transfer(names, apex)
                assert len(set(whole)) == len(whole) - 1
                assert earlier.setdefault(whole[0][2].serial, set(whole)) == set(whole)
                for serial in list(earlier)[-2::-3][:2] if number % 2 else ():
                    found = transfer(names, apex, serial)
                    differences[apex] += is_difference(found)
                    assert (applied(earlier[serial], found) if is_difference(found) else set(found)) == set(whole)
            await (names.change() if number % 15 else names.merge(0))
        assert min(differences[apex] for apex in ("z.test", "b.z.test", "0.0.10.in-addr.arpa")) > 3

    asyncio.run(run())


def test_the_journal_is_bounded_and_an_older_serial_gets_the_whole_zone(tmp_path, monkeypatch):
    async def run():
        names, serials = ChangingNames(tmp_path, 0), []
        await names.start()
        for number in range(6):
            serials.append(transfer(names, "b.z.test")[0][2].serial)
            await names.put("/few/", {"x": f"10.7.0.{number} x.b.z.test"})
            await names.publish()
        assert len(names.served.manifest.journal) == 3
        assert [is_difference(transfer(names, "b.z.test", each)) for each in serials] == 3 * [False] + 3 * [True]
        await names.put("/few/", {"x": "\n".join(f"10.7.0.1 x{number}.b.z.test" for number in range(20))})
        assert (await names.publish()).manifest.journal == []

    for name, limit in (("_SHARED_BYTES", 0), ("_MAX_SEGMENTS", 3), ("MAX_NAMES", 10)):
        monkeypatch.setattr(journal, name, limit)
    asyncio.run(run())
