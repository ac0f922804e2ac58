"""A change beside many names goes into an overlay, which must hold just what a whole new table would."""

import asyncio

import pytest

from appliance.builder.compile.entries_files import EntriesFiles
from appliance.builder.compile.name_table import read_annex
from appliance.builder.compile.segment_dir import SegmentDir
from appliance.builder.fetch.feed import Feed
from appliance.builder.kinds.table import FORMATS
from appliance.builder.publish.publication import publish
from appliance.builder.publish.serials import Serials
from appliance.sources.text import Document
from shm.names.changes import changed_nodes
from shm.names.zone_walk import nodes_under
from tests.rig.changing_names import ChangingNames
from tests.rig.machine import eventually


async def assert_as_if_built_whole(names, directory):
    fresh = SegmentDir(directory, FORMATS)
    fresh.directory.mkdir(parents=True)
    fresh.hash_key, sources = names.segment_dir.hash_key, {}
    for key, feed in names.feeds.items():
        documents = [Document(label, data=value.encode()) for label, value in names.values[key.target].items()]
        sources[key] = await Feed(feed.source, fresh).build_values("", documents)
    whole, served = await publish(fresh, names.plan, sources, 0, Serials(None, "", {})), names.served

    def summary(generation, segment_dir):
        files, versions = EntriesFiles(segment_dir.directory), generation.sources.values()
        nodes = sorted(node for batch in nodes_under(generation.table, b"\0") for node in batch)
        parsed = [(b"".join(files.pieces(each.reference)), each.rules) for each in versions]
        return nodes, parsed, read_annex(segment_dir.directory, generation.names)

    assert not whole.manifest.names_base
    assert changed_nodes(whole.table, served.table, fresh.hash_key) == {}  # also the weights and empty non-terminals
    assert summary(served, names.segment_dir) == summary(whole, fresh)


@pytest.mark.parametrize("seed", range(3))
def test_any_changes_and_merges_give_the_same_names_and_digests_as_a_whole_build(tmp_path, seed):
    async def run():
        names = ChangingNames(tmp_path, seed)
        base = (await names.start()).manifest.names
        for number in range(1, 60):
            if number % 10:
                await names.change()
            else:
                base = (await names.merge(changes_meanwhile=number % 3)).segment
            assert base == (names.served.manifest.names_base or names.served.manifest.names)
            await assert_as_if_built_whole(names, tmp_path / str(number))

    asyncio.run(run())


def test_an_overlay_reports_the_names_that_are_past_a_limit_now(tmp_path):
    def addresses(first):
        return "\n".join(f"10.8.{number // 256}.{number % 256} full.test" for number in range(first, first + 1001))

    async def run():
        names = ChangingNames(tmp_path, 0)
        await names.start()
        await names.put("/keys/", {"x": addresses(0), "y": addresses(1001)})
        assert "full.test has more than 2000" in (await names.publish()).names.refused[0]
        await names.merge(0)
        await names.put("/keys/", {"z": "10.0.0.1 z.test"})
        assert len((await names.publish()).names.refused) == 1
        await names.put("/keys/", {"y": None})
        assert (await names.publish()).names.refused == []

    asyncio.run(run())


def test_the_daemon_merges_in_the_background_and_restarts_from_a_patch_without_etcd(appliance, etcd):
    def put(numbers):
        etcd.put_all({f"/hosts/{n}": f"10.0.{n // 256}.{n % 256} h{n}.z.test" for n in numbers})
        eventually(lambda: appliance.lookup(f"h{numbers[-1]}.z.test") != "NXDOMAIN")

    def segments():
        return sorted(path.name for path in appliance.segments.iterdir())

    def tables():
        return [name for name in segments() if name.startswith("names-")]

    appliance.configure(f'{etcd.section}[hosts]\nsources = ["store:/hosts/"]\n[[zone]]\nname = "z.test"')
    etcd.put_all({f"/hosts/{n}": f"10.0.{n // 256}.{n % 256} h{n}.z.test" for n in range(3000)})
    appliance.start()
    first = tables()
    with appliance.answering_throughout("h7.z.test", ["10.0.0.7"]):
        put(range(3000, 3001))
        assert tables() == first
        for start in range(3001, 5001, 100):
            put(range(start, start + 100))
        eventually(lambda: len(tables()) == 1 and tables() != first)
    etcd.put("/hosts/8", "10.1.0.8 deep.h8.z.test")
    eventually(lambda: appliance.all_answer("h8.z.test", "NODATA"))
    assert appliance.report("explain", "deep.h8.z.test")["source"] == "store:/hosts/8:1"
    assert appliance.status()["sources"][0]["rules"] == 5001
    assert any(name.startswith("patch-") for name in segments())
    appliance.stop()
    etcd.close()
    before = segments()
    appliance.start()
    assert [appliance.lookup(f"{name}.z.test") for name in ("deep.h8", "h5000")] == [["10.1.0.8"], ["10.0.19.136"]]
    assert set(segments()) <= set(before)
