"""A secondary zone keeps its primary's serial, so one serial may stand for several contents. No IXFR starts from it."""

import asyncio

import pytest

from appliance.builder.compile.segment_dir import SegmentDir
from appliance.builder.fetch.feed import Feed, commit
from appliance.builder.kinds.table import FORMATS, make_plan
from appliance.builder.publish.publication import publish, restore_versions
from appliance.builder.publish.serials import Serials
from appliance.sources.text import Document
from appliance.store.back_end import open_store
from tests.rig.engine import config_from
from tests.transfers.test_differences import applied, is_difference, transfer

CONFIG = '[transfer]\nallow = ["127.0.0.1"]\n[[zone]]\nname = "other.test"\n'
ZONE = '[[zone]]\nname = "z.test"\nfile = "store:/z"\n'


class Publisher:
    """Each step is published as after a restart. The zone's file stands in for the copy from a primary."""

    def __init__(self, directory):
        self._directory, self._plan = directory, make_plan(config_from(CONFIG + ZONE, directory))
        self._plan.zones = [each._replace(is_secondary=bool(each.source)) for each in self._plan.zones]
        for source in self._plan.sources.values():
            source.is_optional = True
        self._store, self._serial, self._hosts, self._steps = open_store(self._plan.config), None, set(), 0
        self._open_state()

    def _open_state(self):
        self.segment_dir = SegmentDir(self._directory / f"state{self._steps}", FORMATS)
        self.segment_dir.directory.mkdir(parents=True)

    async def take(self, step):
        plan, self._steps = self._plan, self._steps + 1
        if step.isdigit():
            self._serial = step
        elif step == "expired":
            self._serial = None
        elif step == "removed":
            plan = make_plan(config_from(CONFIG, self._directory))
        elif step == "lost":
            self._open_state()
        elif step == "promoted":
            plan.zones = [each._replace(is_secondary=False) for each in plan.zones]
        else:
            self._hosts ^= {step}
        hosts = "".join(f"192.0.2.1 {each}.z.test {each}.other.test\n" for each in sorted(self._hosts))
        zone = self._serial and f"$TTL 60\n@ SOA ns h {self._serial} 1 1 1 1\n@ NS ns.test.\n@ TXT {self._serial}\n"
        sources = {}
        for key, source in plan.sources.items():
            if (text := {"hosts": hosts, "zone": zone}.get(key.kind, "")) is not None and source.holds_names:
                feed = Feed(source, self.segment_dir)
                documents = [Document("key", data=text.encode())] if text else []
                feed.latest = await feed.build_values(str(self._steps), documents, None)
                commit([feed])
                sources[key] = feed.committed
        serials = Serials(self._store, "/serials/", restore_versions(self.segment_dir))
        self.served = await publish(self.segment_dir, plan, sources, 0, serials)
        await serials.settle()
        self.served = await publish(self.segment_dir, plan, sources, 0, serials)


def catch_up(directory, steps, apex="z.test"):
    """Check that a copy from any step becomes the last zone. Return the numbers of the steps that get a difference."""

    async def run():
        copies = []
        for step in steps.split():
            await publisher.take(step)
            copies.append(transfer(publisher, apex))
        return copies

    publisher, differences = Publisher(directory), []
    *copies, whole = asyncio.run(run())
    for number, copy in enumerate(copies):
        if copy:
            found = transfer(publisher, apex, copy[0][2].serial)
            assert (applied(set(copy), found) if is_difference(found) else set(found)) == set(whole), number
            differences += [number] * is_difference(found)
    return differences


@pytest.mark.parametrize(
    "steps",
    [
        "1 a expired 1 2",
        "1 2 a expired a 2 3",
        "1 2 expired a 2 3",
        "1 2 3 expired a 3 4",
        "1 2 a removed 2 3",
        "1 2 a lost 3",
        "1 2 3 a 2 4",
        "1 2 a promoted b",
    ],
)
def test_a_copy_from_any_time_becomes_the_whole_zone(tmp_path, steps):
    catch_up(tmp_path, steps)


def test_differences_begin_with_the_first_serial_that_was_seen_to_rise(tmp_path):
    assert catch_up(tmp_path, f"{2**32 - 2} {2**32 - 1} 0 1") == [1, 2]


def test_other_zones_keep_their_differences(tmp_path):
    assert catch_up(tmp_path, "1 2 3 a expired 3 b", "other.test") == [0, 1, 2, 3, 4, 5]
