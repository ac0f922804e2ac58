"""A `[[zone]]` whose file is a glob."""

import asyncio
import shutil

import pytest

from appliance.builder.globs import Globs
from appliance.builder.kinds.table import make_plan
from appliance.config.load import Flags, find_origin, parse_config
from tests.rig.appliance import outcome
from tests.rig.machine import eventually

GLOB = '[[zone]]\nfile = "zones/*.zone"\n'


def zone(number):
    return f"$TTL 1\n@ SOA a. b. 1 1 1 1 1\n@ NS a.\nwww A 192.0.2.{number}\n"


@pytest.fixture
def zones(appliance):
    (folder := appliance.directory / "zones").mkdir()
    (folder / "one.test.zone").write_text(zone(1))
    appliance.configure(GLOB)
    return folder


def all_errors(appliance):
    status = appliance.status()
    return "\n".join(each["error"] or "" for each in [status, *status["sources"]])


def test_zones_come_change_and_go_with_their_files(appliance, zones):
    appliance.start()
    with appliance.answering_throughout("www.one.test", ["192.0.2.1"]):
        (zones / "Two.Test.zone").write_text(zone(2), encoding="utf-16")
        eventually(lambda: appliance.all_answer("www.two.test", ["192.0.2.2"]))
        assert outcome(appliance.ask("no.two.test")) == "NXDOMAIN"
        (zones / "Two.Test.zone").write_text(zone(3))
        eventually(lambda: appliance.all_answer("www.two.test", ["192.0.2.3"]))
        (zones / "Two.Test.zone").rename(zones / "bücher.test.zone")
        eventually(lambda: appliance.all_answer("www.xn--bcher-kva.test", ["192.0.2.3"]))
        assert outcome(appliance.ask("www.two.test")) == "REFUSED"


def test_a_bad_file_holds_up_no_other_and_makes_no_zone(appliance, zones):
    (zones / "bad.test.zone").write_text(zone(256))
    (zones / "a..b.zone").write_text(zone(2))
    (zones / "one.test..zone").write_text(zone(1))
    check = appliance.run("check")
    assert check.returncode
    assert appliance.start().lookup("www.one.test") == ["192.0.2.1"]
    assert [outcome(appliance.ask(name)) for name in ("www.bad.test", "no.one.test")] == ["REFUSED", "NXDOMAIN"]
    for text in (check.stderr, all_errors(appliance), appliance.log):
        assert "zones/bad.test.zone:4: " in text
        assert "zones/a..b.zone: it is left out" in text
        assert "since zone one.test is in zones/one.test..zone" in text

    (zones / "bad.test.zone").write_text(zone(2))
    eventually(lambda: appliance.all_answer("www.bad.test", ["192.0.2.2"]))
    (zones / "bad.test.zone").write_text("")
    eventually(lambda: "zones/bad.test.zone" in all_errors(appliance))
    appliance.stop()
    assert appliance.start().lookup("www.bad.test") == ["192.0.2.2"]


def test_a_folder_that_is_gone_loses_no_zone(appliance, zones):
    appliance.start()
    away = zones.rename(zones.with_name("away"))
    eventually(lambda: "zones/*.zone: No such file" in all_errors(appliance))
    assert appliance.lookup("www.one.test") == ["192.0.2.1"]
    appliance.stop()
    assert appliance.start().lookup("www.one.test") == ["192.0.2.1"]
    (away / "one.test.zone").write_text(zone(2))
    away.rename(zones)
    eventually(lambda: appliance.lookup("www.one.test") == ["192.0.2.2"] and not all_errors(appliance).strip())


def test_which_files_match_and_what_their_zones_are_called(appliance, zones):
    for name in ("0@26.2.0.192.in-addr.arpa.zone", ".hidden.zone", "old.zone~", "own.zone", "named.test.zone"):
        (zones / name).write_text(zone(2))
    (zones / "folder.zone").mkdir()
    (zones / "link.test.zone").symlink_to("one.test.zone")
    appliance.configure(
        f'{GLOB}[[zone]]\nname = "named.test"\n[[zone]]\nname = "own.test"\nfile = "zones/../zones/own.zone"'
    )
    appliance.start()
    served = {"0/26.2.0.192.in-addr.arpa", "link.test", "named.test", "one.test", "own.test"}
    assert {each["name"] for each in appliance.status()["zones"]} == served
    assert outcome(appliance.ask("www.named.test")) == "NXDOMAIN"
    assert not all_errors(appliance).strip()


def test_each_of_many_zones_is_followed_and_the_disk_keeps_only_what_is_served(appliance, zones):
    for number in range(2500):  # more than one poll looks at
        (zones / f"z{number}.test.zone").write_text(zone(number % 256))
    appliance.start()
    assert all(appliance.lookup(f"www.z{each}.test") == [f"192.0.2.{each % 256}"] for each in range(0, 2500, 97))
    (zones / "new").write_text(zone(7))
    (zones / "new").rename(zones / "z999.test.zone")
    (zones / "z998.test.zone").write_text(zone(8))
    eventually(
        lambda: [*appliance.lookup("www.z999.test"), *appliance.lookup("www.z998.test")] == ["192.0.2.7", "192.0.2.8"]
    )
    (zones / "z997.test.zone").write_text("")
    eventually(lambda: "z997" in all_errors(appliance))
    lines = appliance.run("status").stdout.splitlines()
    assert len(lines) < 50
    assert "zone files: 2,500 more, with nothing to report" in lines
    assert "zones/z997.test.zone: no SOA" in "".join(lines)
    segments = appliance.segments
    assert len(list(segments.iterdir())) < 30
    for path in zones.glob("z*"):
        path.unlink()
    eventually(lambda: len(appliance.status()["zones"]) == 1 and len(list(segments.glob("bundle*"))) == 1)


def test_a_parent_loses_its_records_only_to_a_child_that_is_served(appliance, zones):
    def answers():
        return [outcome(appliance.ask(f"{name}.kid.one.test")) for name in ("www", "old", "any.star")]

    parent = zone(1) + "".join(f"{name}.kid A 192.0.2.9\n" for name in ("www", "old", "*.star"))
    (zones / "one.test.zone").write_text(parent)
    (zones / "kid.one.test.zone").touch()
    appliance.start()
    assert answers() == 3 * [["192.0.2.9"]]
    assert "one.test.zone:5: www.kid.one.test. is in the zone kid.one.test." in appliance.run("check").stdout
    (zones / "kid.one.test.zone").write_text(zone(2))
    eventually(lambda: answers() == [["192.0.2.2"], "NXDOMAIN", "NXDOMAIN"])
    (zones / "kid.one.test.zone").unlink()
    eventually(lambda: answers() == 3 * [["192.0.2.9"]])

    (zones / "one.test.zone").write_text(parent + "bad A 1")
    eventually(lambda: "one.test.zone:8" in all_errors(appliance))
    appliance.write("kid", zone(3))
    appliance.configure(f'{GLOB}[[zone]]\nname = "kid.one.test"\nfile = "kid"')
    appliance.run("reload")
    assert answers() == [["192.0.2.3"], "NXDOMAIN", "NXDOMAIN"]


def test_a_second_file_does_not_take_a_zone_over(appliance, zones):
    appliance.start()
    (zones / "ONE.test.zone").write_text(zone(2))
    eventually(lambda: "zones/ONE.test.zone: it is left out" in all_errors(appliance))
    appliance.stop()
    assert appliance.start().lookup("www.one.test") == ["192.0.2.1"]


def test_the_first_file_of_a_folder_waits_for_its_writer(appliance, zones):
    (zones / "one.test.zone").unlink()
    assert appliance.report("check")["warnings"] == ["zones/*.zone: it matches no file"]
    appliance.start()
    eventually(lambda: "it matches no file" in appliance.log)
    with (zones / "one.test.zone").open("w") as file:
        print(zone(1), file=file, flush=True)
        eventually(lambda: "has not closed it" in all_errors(appliance))
        assert outcome(appliance.ask("www.one.test")) == "REFUSED"
    eventually(lambda: appliance.all_answer("www.one.test", ["192.0.2.1"]))


def test_a_file_must_be_missing_twice_before_its_zone_goes(appliance, zones):
    async def run():
        plans = [make_plan(parse_config(find_origin(str(appliance.config), Flags("/"))))]
        globs = Globs(lambda: plans[-1], lambda plan: asyncio.to_thread(plans.append, plan), None)
        for exists in (False, True, False, False):
            assert len(plans) == 1
            (zones / "one.test.zone").touch() if exists else (zones / "one.test.zone").unlink(missing_ok=True)
            await globs._look_again(plans[-1])
        assert not plans[-1].zones

    asyncio.run(run())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("fallthrough = true", "name is missing"),
        ('file = "zones/one.test.zone"', "name is missing"),
        ('file = "store:/zones/*"', "name is missing"),
        ('file = "*/db"', "only one *"),
        ('file = "zones/*.*"', "only one *"),
        ('file = "zones/*.zone"', "zones/*.zone: No such file"),
    ],
)
def test_what_is_refused(appliance, zones, table, message):
    shutil.rmtree(zones)
    appliance.configure(f"[[zone]]\n{table}")
    assert message in appliance.run("check").stderr
