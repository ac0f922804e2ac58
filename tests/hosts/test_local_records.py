"""Records outside zones, and the settings that make hosts behave as on a home router."""

import pytest

from appliance.errors import OperatorError
from tests.rig.engine import Answerer, config_from
from tests.rig.upstream import SOA, reply_to

STRANGER = "203.0.113.9"


def test_records_of_any_type_are_public_only_in_a_zone():
    answerer = Answerer('''
        [hosts]
        ttl = 77
        inline = "192.168.1.9 nas.lan"
        records = """
            files.lan CNAME nas.lan.
            LAN. 5 IN MX 10 nas.lan
            *.apps.lan TXT "any app"
            odd.lan TYPE65280 \\\\# 2 abcd
            www.public.test CAA 0 issue "ca.test"
        """
        [[zone]]
        name = "public.test"
    ''')
    assert answerer.lookup("files.lan") == ["192.168.1.9", "nas.lan."]
    assert [answerer.ask(*question).answer[0].ttl for question in (("lan", "MX"), ("x.apps.lan", "TXT"))] == [5, 77]
    assert answerer.lookup("odd.lan", "TYPE65280") == [r"\# 2 abcd"]
    assert answerer.lookup("lan", "A") == "NODATA"
    assert answerer.lookup("lan", "MX", STRANGER) == "REFUSED"
    assert answerer.lookup("www.public.test", "CAA", STRANGER) == ['0 issue "ca.test"']


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("a.lan MX nas.lan", "MX"),
        ("a.lan NS ns.lan", r"type NS needs a \[\[zone"),
        ("good.lan CNAME b.lan", "can have no other records"),
        ("@ TXT x", "it has no name"),
        ("$INCLUDE /etc/hosts", "only a local file"),
    ],
)
def test_a_bad_record_is_named_with_its_line(line, error):
    with pytest.raises(OperatorError, match=f"shardns.toml:4: hosts.records: .*{error}"):
        config_from(f'[hosts]\nrecords = """\ngood.lan TXT x\n{line}\n"""')


@pytest.mark.parametrize(("ptr", "expected"), [("all", ["nas.", "nas.lan.", "www.test."]), ("first", ["nas.lan."])])
def test_a_plain_name_is_in_the_domain_too(ptr, expected):
    settings = f'[hosts]\nsources = ["hosts"]\ninline = "10.0.0.2 tv"\ndomain = "Lan."\nptr = "{ptr}"'
    answerer = Answerer(settings, hosts="10.0.0.1 nas www.test *.star\n")
    assert [answerer.lookup(name) for name in ("nas", "nas.lan", "tv.lan")] == [
        ["10.0.0.1"],
        ["10.0.0.1"],
        ["10.0.0.2"],
    ]
    assert answerer.lookup("www.test.lan") == answerer.lookup("x.star.lan") == "REFUSED"
    assert answerer.lookup("1.0.0.10.in-addr.arpa", "PTR") == expected


def test_a_new_domain_applies_to_every_stored_host(appliance):
    appliance.configure()
    appliance.start()
    for name in ("nas", "tv"):
        assert appliance.run("host", "add", "10.0.0.1", name).returncode == 0
    for domain, other in (("lan", "home"), ("home", "lan")):
        appliance.configure(f'[hosts]\ndomain = "{domain}"')
        assert appliance.run("reload").returncode == 0
        assert [appliance.lookup(f"nas.{each}") for each in (domain, other)] == [["10.0.0.1"], "REFUSED"]


def test_other_types_can_be_forwarded(appliance, upstreams):
    upstream = upstreams(
        lambda query: (
            reply_to(query, "@ 60 MX 1 mx.test.")
            if query.question[0].name[0] == b"www"
            else reply_to(query, authority=SOA, rcode="NXDOMAIN")
        )
    )
    settings = f'other_types = "forward"\n[[zone]]\nname = "zone.test"\n[forward]\nupstreams = ["{upstream.url}"]'
    appliance.serve_hosts("10.0.0.1 www.test nas.attic.test www.zone.test\n", settings)
    expected = {"www": ["1 mx.test."], "nas.attic": "NODATA", "attic": "NODATA", "x": "NXDOMAIN", "www.zone": "NODATA"}
    assert {name: appliance.lookup(f"{name}.test", "MX") for name in expected} == expected
    assert appliance.lookup("www.test") == ["10.0.0.1"]
    assert not upstream.asked("www.zone.test")


def test_another_type_without_an_upstream_is_nodata():
    answerer = Answerer('[hosts]\ninline = "10.0.0.1 nas.test"\nother_types = "forward"')
    assert [answerer.lookup(name, "MX") for name in ("nas.test", "x.test")] == ["NODATA", "REFUSED"]
