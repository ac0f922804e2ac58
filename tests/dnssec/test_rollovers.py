"""A rollover and the end of signing wait for the TTLs and for the operator, and validate throughout."""

import contextlib
import itertools
import time

import pytest

from appliance.config.schema import Dnssec
from appliance.keys import schedule
from appliance.keys.private import new_key
from appliance.keys.schedule import phase_of
from tests.rig.appliance import Appliance
from tests.rig.machine import eventually, repeating
from tests.rig.signing import anchors_of, delv, signatures_in, validator_of

QUICK = '[dnssec]\ndnskey_ttl = 2\nmax_ttl = 2\nparent_ttl = 3\npropagation = "1s"\n'
ZONE = '[hosts]\ninline = "192.0.2.1 www.z.test *.any.z.test"\n[[zone]]\nname = "z.test"\n'
HOUR, DAY = 3600, 86400


def parent_zone(ds):
    return f"$TTL 3\n@ SOA ns hostmaster 1 3600 600 86400 1\n@ NS ns\nns A 127.0.0.1\nz NS ns\n{ds}"


def state_of(appliance):
    return next((each["state"] for each in appliance.status()["signed_zones"]), None)


@contextlib.contextmanager
def validating_throughout(validator):
    """Yields the verdicts so far. The validator's cache holds keys, a DS and signatures from before each step."""

    def ask():
        number = next(numbers)
        for name in ("www.z.test", f"{number}.any.z.test", f"{number % 50}.z.test"):
            verdicts.append(validator.verdict(name)[0])

    numbers, verdicts = itertools.count(), []
    with repeating(ask, 0.02):
        yield verdicts


@contextlib.contextmanager
def under_a_parent(tmp_path, *children):
    """Yields a function that sets the parent's DS records, and a validator that trusts only the parent."""

    def set_ds(ds):
        parent.write("zone", parent_zone(ds))
        parent.report("reload")

    (tmp_path / "parent").mkdir()
    with Appliance(tmp_path / "parent") as parent:
        parent.write("zone", parent_zone(anchors_of(children[0], "z.test")))
        parent.configure('[[zone]]\nname = "test"\nfile = "zone"\nsign = true\n', workers=1)
        validator = validator_of(anchors_of(parent.start(), "test"), parent)
        stubs = "".join(f"stub-addr: 127.0.0.1@{each.port}\n" for each in children)
        validator.config.write_text(f'{validator.config.read_text()}\nstub-zone:\nname: "z.test"\n{stubs}')
        with validator:
            yield set_ds, validator


def test_a_fleet_validates_at_every_step_of_a_rollover(appliance, etcd, tmp_path):
    (tmp_path / "other").mkdir()
    with Appliance(tmp_path / "other") as other:
        for each in (appliance, other):
            each.configure(f"{etcd.section}{QUICK}{ZONE}sign = true\n", workers=1)
            each.start()
        old = anchors_of(appliance, "z.test")
        with (
            under_a_parent(tmp_path, appliance, other) as (set_ds, validator),
            validating_throughout(validator) as verdicts,
        ):
            assert "that step is not due" in appliance.run("dnssec", "roll", "z.test", "--confirm").stderr
            appliance.report("dnssec", "roll", "z.test")
            eventually(lambda: state_of(appliance) == state_of(other) == "awaiting-ds")
            new = anchors_of(other, "z.test")
            assert new != old
            assert other.lookup("z.test", "CDS") == [new.split(" DS ")[1].strip().lower()]
            assert {delv(other, anchor, "www.z.test") for anchor in (old, new)} == {"secure"}
            assert "give the parent the new DS" in other.status()["signed_zones"][0]["warning"]
            set_ds(new)
            other.report("dnssec", "roll", "z.test", "--confirm")
            eventually(lambda: state_of(appliance) in ("retiring", "signed"))
            etcd.close()  # the rest needs no store
            eventually(lambda: state_of(appliance) == state_of(other) == "signed")
            eventually(lambda: len(appliance.lookup("z.test", "DNSKEY")) == len(other.lookup("z.test", "DNSKEY")) == 1)
            asked = len(verdicts)
            eventually(lambda: len(verdicts) > asked + 60)
        assert set(verdicts) == {"secure"}
        assert delv(appliance, new, "www.z.test") == "secure" != delv(appliance, old, "www.z.test")


def test_signing_ends_only_after_the_ds_has_gone(appliance, tmp_path):
    # Unbound rounds TTLs up to whole seconds, and trusts a key for its own TTL after the DS has left its cache.
    settings = QUICK.replace("parent_ttl = 3", "parent_ttl = 7")
    appliance.configure(f"{settings}{ZONE}sign = true\n", workers=1)
    old = anchors_of(appliance.start(), "z.test")
    with under_a_parent(tmp_path, appliance) as (set_ds, validator), validating_throughout(validator) as verdicts:
        assert "its sign is true" in appliance.run("dnssec", "unsign", "z.test").stderr
        appliance.configure(settings + ZONE, workers=1)
        appliance.report("reload")
        assert "it is still signed" in appliance.status()["signed_zones"][0]["warning"]
        assert appliance.lookup("z.test", "CDS") != ["0 0 0 00"]
        appliance.report("dnssec", "unsign", "z.test")
        assert (appliance.lookup("z.test", "CDS"), appliance.lookup("z.test", "CDNSKEY")) == (
            ["0 0 0 00"],
            ["0 3 0 AA=="],
        )
        assert delv(appliance, old, "z.test", "CDS") == "secure"
        assert set(verdicts) == {"secure"}
        set_ds("")
        appliance.report("dnssec", "unsign", "z.test", "--confirm")
        eventually(lambda: not signatures_in(appliance.ask("www.z.test", want_dnssec=True)))
        asked = len(verdicts)
        eventually(lambda: len(verdicts) > asked + 60)
    assert set(verdicts) == {"secure", "insecure"}
    assert appliance.status()["signed_zones"] == []
    appliance.configure(f"{settings}{ZONE}sign = true\n", workers=1)
    appliance.report("reload")
    assert delv(appliance, new := anchors_of(appliance, "z.test"), "www.z.test") == "secure"
    assert new != old


def test_each_step_waits_for_its_ttls():
    old, new, settings, start = new_key(), new_key(), Dnssec(parent_ttl=2 * DAY), int(time.time())

    def at(keys, seconds):
        phase = phase_of(keys, start + seconds)
        return phase.state, phase.published, phase.at_parent, phase.zone_keys

    keys = schedule.begin_rollover(schedule.begin_signing([old], start), new, settings, start)
    assert at(keys, 2 * HOUR - 1) == ("publishing", [old, new], [old], (old, old))
    for step in (schedule.confirm_rollover, lambda *rest: schedule.begin_rollover(rest[0], new, *rest[1:])):
        with pytest.raises(ValueError, match="the parent must keep the old DS until"):
            step(keys, settings, start + 2 * HOUR - 1)
    assert at(keys, 2 * HOUR) == at(keys, 900 * DAY) == ("awaiting-ds", [old, new], [new], (old, old))
    keys = schedule.confirm_rollover(keys, settings, start + DAY)
    assert at(keys, 3 * DAY + 2 * HOUR - 1) == ("retiring", [old, new], [new], (old, new))
    assert at(keys, 3 * DAY + 2 * HOUR) == ("signed", [new], [new], (new, new))

    keys = schedule.begin_unsigning(keys, start + 4 * DAY)
    assert at(keys, 900 * DAY) == ("awaiting-removal", [new], [], (new, new))
    assert at(schedule.cancel_unsigning(keys, start + 5 * DAY), 900 * DAY) == ("signed", [new], [new], (new, new))
    keys = schedule.confirm_unsigning(keys, settings, start + 5 * DAY)
    assert [at(keys, 7 * DAY + HOUR + more)[0] for more in (-1, 0)] == ["unsigning", "unsigned"]
