"""The addresses that are taken out of upstreams' answers."""

import dns.flags
import pytest

from tests.forwarding.steps import configure, forward, rules_for
from tests.rig.appliance import Appliance
from tests.rig.upstream import Upstream, reply_to

SIGNATURE = "RRSIG A 13 2 300 20300101000000 20200101000000 1 test. AAAA"
PRIVATE = {
    "A": ["10.1.2.3", "172.31.0.1", "192.168.1.1", "127.0.0.1", "0.0.0.0", "169.254.169.254", "100.64.0.1"],
    "AAAA": ["::1", "::", "fd00::1", "fe80::1", "::ffff:192.168.1.1", "::ffff:127.0.0.1"],
    "HTTPS": ["1 . ipv4hint=192.0.2.1,10.0.0.1", "1 svc.test. alpn=h2 ipv4hint=192.0.2.1 ipv6hint=::ffff:10.0.0.1"],
    "SVCB": ["1 . ipv6hint=fd00::1"],
}
PUBLIC = {"A": "172.32.0.1", "AAAA": "::ffff:192.0.2.1", "HTTPS": '2 . ipv4hint="192.0.2.1"', "SVCB": '2 . port="53"'}
RECORDS = {
    "alias": "@ 300 CNAME a.plex.test.; a.plex.test. 300 A 10.0.0.1",
    "signed": f"@ 300 A 10.0.0.1; @ 300 A 192.0.2.1; @ 300 {SIGNATURE}",
    "sound": f"@ 300 A 192.0.2.1; @ 300 {SIGNATURE}",
    "listed": "@ 300 A 127.0.0.2",
    "typo": "@ 300 A 192.0.2.1; @ 300 A 203.0.113.66",
}


def respond(query):
    label, rtype = query.question[0].name[0].decode(), query.question[0].rdtype.name
    data = [*PRIVATE[rtype], PUBLIC[rtype]] if label == "mixed" else PRIVATE[rtype][:1]
    return reply_to(query, RECORDS.get(label) or "; ".join(f"@ 300 {rtype} {each}" for each in data), flags="AD")


@pytest.fixture(scope="module")
def upstream():
    server = Upstream(respond)
    yield server
    server.close()


@pytest.fixture(scope="module")
def protected(tmp_path_factory, upstream):
    settings = f"""
        rebind_protection = true
        rebind_allow = ["Plex.test", "127.0.0.2"]
        nxdomain_addresses = ["203.0.113.64/30"]
        {rules_for({"corp.test": upstream.url})}
        {rules_for({"partner.test": upstream.url})}
        rebind_protection = true
    """
    with Appliance(tmp_path_factory.mktemp("protected")) as appliance:
        yield forward(appliance, upstream.url, settings=settings)


@pytest.mark.parametrize("rtype", PRIVATE)
@pytest.mark.parametrize("tcp", [False, True])
def test_private_addresses_are_dropped_and_the_others_stay(protected, rtype, tcp):
    assert protected.lookup("mixed.test", rtype, tcp) == [PUBLIC[rtype]]


def test_an_emptied_answer_is_a_cached_nodata_that_says_why(protected, upstream):
    replies = [protected.ask("only.test", use_edns=0) for _ in range(2)]
    for reply in replies:
        assert (reply.rcode(), reply.answer, len(reply.authority)) == (0, [], 1)
        assert [option.code for option in reply.options] == [15]
    assert len(upstream.asked("only.test")) == 1
    assert "dropped" in protected.report("explain", "only.test")["reason"]


def test_only_allowed_names_and_networks_are_exempt(protected):
    for name in ("plex.test", "a.b.plex.test", "x.corp.test", "x.home.arpa"):
        assert protected.lookup(name) == ["10.1.2.3"]
    assert protected.lookup("listed.test") == ["127.0.0.2"]
    assert protected.lookup("notplex.test") == protected.lookup("x.partner.test") == "NODATA"
    assert protected.lookup("alias.test") == ["a.plex.test."]


def test_a_changed_answer_loses_its_signature(protected):
    changed, sound = (protected.ask(f"{name}.test", want_dnssec=True) for name in ("signed", "sound"))
    assert [(len(reply.answer), bool(reply.flags & dns.flags.AD)) for reply in (changed, sound)] == [
        (1, False),
        (2, True),
    ]


def test_an_address_can_stand_for_nxdomain(protected):
    assert protected.lookup("typo.test") == protected.lookup("typo.corp.test") == "NXDOMAIN"


def test_answers_from_before_the_protection_are_not_served(appliance, upstream):
    assert forward(appliance, upstream.url).lookup("before.test") == ["10.1.2.3"]
    for allowed, expected in (("[]", "NODATA"), ('["10.1.0.0/16"]', ["10.1.2.3"]), ('["10.2.0.0/16"]', "NODATA")):
        configure(appliance, upstream.url, settings=f"rebind_protection = true\nrebind_allow = {allowed}")
        assert appliance.run("reload").returncode == 0
        assert appliance.all_answer("before.test", expected)
