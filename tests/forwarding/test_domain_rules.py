"""Forwarding rules that answer by themselves, and the names that must not leave."""

import dns.flags
import pytest

from appliance.errors import OperatorError
from tests.forwarding.steps import ONE, configure, forward
from tests.rig.engine import Answerer, config_from

PUBLIC, ROUTER, OTHER = "192.0.2.53", "192.168.1.1", "192.0.2.54"  # the engine alone sends nothing to them
PRIVATE_NAMES = [
    *("1.0.0.10.in-addr.arpa", "1.0.16.172.in-addr.arpa", "9.255.31.172.in-addr.arpa", "1.1.168.192.in-addr.arpa"),
    *("1.0.0.127.in-addr.arpa", "1.1.254.169.in-addr.arpa", "1.0.64.100.in-addr.arpa", "0.0.0.0.in-addr.arpa"),
    *("1.2.0.192.in-addr.arpa", "9.113.0.203.in-addr.arpa", "lb._dns-sd._udp.0.1.168.192.in-addr.arpa"),
    *(f"1.{29 * '0.'}d.f.ip6.arpa", f"1.{28 * '0.'}b.e.f.ip6.arpa", "1.8.b.d.0.1.0.0.2.ip6.arpa"),
    *("printer.home.arpa", "Printer.LOCAL", "local"),
]
PUBLIC_NAMES = [
    *("1.0.15.172.in-addr.arpa", "1.0.32.172.in-addr.arpa", "1.0.128.100.in-addr.arpa", "172.in-addr.arpa"),
    *("c.f.ip6.arpa", "arpa", "local.test", "nonlocal", "localhost.test", "home.arpa.test", "."),
]


def resolver(settings="", upstreams=(PUBLIC,), sections=""):
    return Answerer(f"{sections}\n[forward]\nupstreams = {list(upstreams)}\n{settings}")


def rule(domain, rest=""):
    return f'[[forward.rule]]\ndomains = ["{domain}"]\n{rest}\n'


@pytest.mark.parametrize("upstreams", [[], [PUBLIC], [ROUTER]])
def test_special_names_are_answered_here(upstreams):
    answerer = resolver('private_names = "always"\n' + rule("arpa", f'upstreams = ["{OTHER}"]'), upstreams)
    for name in ("localhost", "a.b.LocalHost"):
        assert [answerer.fate(name, rtype) for rtype in ("A", "AAAA", "MX")] == [["127.0.0.1"], ["::1"], "NODATA"]
    assert {answerer.fate(name) for name in ("invalid", "x.invalid", "onion", "x.y.onion")} == {"NXDOMAIN"}
    assert answerer.fate("_dns.resolver.arpa", "SVCB") == "NODATA"
    assert answerer.fate("localhost", client="203.0.113.9") == "REFUSED"
    assert [str(rrset.name) for rrset in answerer.ask("x.y.onion").authority] == ["onion."]


def test_a_rule_or_a_host_may_have_a_special_name():
    rules = rule("onion", f'upstreams = ["{ROUTER}"]') + rule("dev.localhost", 'addresses = ["127.0.0.2"]')
    answerer = resolver(rules, sections='[hosts]\ninline = "127.0.0.3 app.localhost"')
    assert answerer.fate("x.onion") == {ROUTER}
    assert [answerer.fate(f"{name}.localhost") for name in ("dev", "app", "x")] == [[f"127.0.0.{n}"] for n in (2, 3, 1)]


@pytest.mark.parametrize(
    ("setting", "upstreams", "expected"),
    [
        ("auto", [PUBLIC], "NXDOMAIN"),
        ("auto", ["tls://dns.test"], "NXDOMAIN"),
        ("auto", [ROUTER], {ROUTER}),
        ("auto", [PUBLIC, "127.0.0.1:5335", "[fd00::1]:53"], {"127.0.0.1:5335", "[fd00::1]:53"}),
        ("always", [PUBLIC, ROUTER], {PUBLIC, ROUTER}),
        ("never", [ROUTER], "NXDOMAIN"),
    ],
)
@pytest.mark.parametrize("as_rule", [False, True])
def test_private_names_go_only_to_private_upstreams(setting, upstreams, expected, as_rule):
    settings = f'private_names = "{setting}"\n' + as_rule * rule(".", f"upstreams = {upstreams}")
    answerer = resolver(settings, [OTHER] if as_rule else upstreams)
    assert {name: answerer.fate(name, "PTR") for name in PRIVATE_NAMES} == dict.fromkeys(PRIVATE_NAMES, expected)
    assert [name for name in PUBLIC_NAMES if answerer.fate(name, "PTR") != set(upstreams)] == []


@pytest.mark.parametrize("domain", ["1.168.192.in-addr.arpa", "168.192.in-addr.arpa", "in-addr.arpa", "*.arpa"])
def test_a_rule_takes_private_names_anywhere(domain):
    answerer = resolver('private_names = "never"\n' + rule(domain, f'upstreams = ["{OTHER}"]'))
    assert answerer.fate("1.1.168.192.in-addr.arpa", "PTR") == {OTHER}
    assert answerer.fate("printer.local") == "NXDOMAIN"


def test_a_private_zone_is_an_empty_zone_whose_delegation_can_be_validated():
    answerer = resolver()
    denial = answerer.ask("1.0.0.10.in-addr.arpa", "PTR")
    assert denial.flags & dns.flags.AA
    assert [(str(rrset.name), rrset.rdtype.name) for rrset in denial.authority] == [("10.in-addr.arpa.", "SOA")]
    assert [answerer.fate("home.arpa", rtype) for rtype in ("NS", "A", "DS")] == [["localhost."], "NODATA", "NODATA"]
    assert answerer.fate("home.arpa", "DS", want_dnssec=True) == {PUBLIC}
    assert answerer.fate("x.home.arpa", "DS", want_dnssec=True) == "NXDOMAIN"


def test_a_local_domain_is_neither_forwarded_nor_public():
    answerer = resolver(rule("lan", "upstreams = []"), sections='[hosts]\ninline = "192.168.1.9 nas.attic.lan"')
    fates = {name: answerer.fate(name) for name in ("nas.attic.lan", "attic.lan", "lan", "x.attic.lan", "x.lan")}
    assert list(fates.values()) == [["192.168.1.9"], "NODATA", "NODATA", "NXDOMAIN", "NXDOMAIN"]
    assert {answerer.fate(name, client="203.0.113.9") for name in fates} == {"REFUSED"}


def test_the_longest_rule_alone_decides():
    answerer = resolver(
        rule(".", 'addresses = ["0.0.0.0"]\nupstreams = []')
        + rule("school.test")
        + rule("video.school.test", 'addresses = ["::"]')
        + rule("*.corp.test", f'upstreams = ["{OTHER}"]')
        + rule("*.both.test", 'addresses = ["192.0.2.8"]')
        + rule("both.test", f'upstreams = ["{OTHER}"]')
    )
    expected = {
        ("any.test", "A"): ["0.0.0.0"],
        ("any.test", "AAAA"): "NODATA",
        ("printer.local", "A"): ["0.0.0.0"],
        ("www.school.test", "A"): {PUBLIC},
        ("video.school.test", "A"): {PUBLIC},
        ("x.video.school.test", "AAAA"): ["::"],
        ("corp.test", "A"): ["0.0.0.0"],
        ("x.y.corp.test", "A"): {OTHER},
        ("both.test", "A"): {OTHER},
        ("x.both.test", "A"): ["192.0.2.8"],
    }
    assert {question: answerer.fate(*question) for question in expected} == expected


def test_plain_names_can_be_kept_from_the_upstreams():
    answerer = resolver("plain_names = false")
    assert [answerer.fate("wpad", rtype) for rtype in ("A", "AAAA", "DS")] == ["NXDOMAIN", "NXDOMAIN", {PUBLIC}]
    assert answerer.fate("wpad.test") == answerer.fate(".") == resolver().fate("wpad") == {PUBLIC}


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        (rule("a.*.test"), "forward.rule.0..domains.0.: .* is not a name"),
        (rule("a.test", 'addresses = ["10.0.0.0/8"]'), "addresses.0.: .* is not an IP address"),
        ('rebind_allow = ["10.0.0.1/8"]', "rebind_allow.0.: .* has host bits set"),
    ],
)
def test_a_mistake_is_named(settings, error):
    with pytest.raises(OperatorError, match=error):
        config_from(f"[forward]\n{settings}")


def test_the_daemon_keeps_names_here_and_explains_why(appliance, upstreams):
    upstream = upstreams()
    forward(appliance, upstream.url, settings=rule("lan", "upstreams = []"))
    assert [appliance.lookup(name) for name in ("x.localhost", "x.onion", "x.lan", "x.local")] == [
        ["127.0.0.1"],
        "NXDOMAIN",
        "NXDOMAIN",
        ONE,
    ]
    assert [str(query.question[0].name) for query in upstream.queries] == ["x.local."]
    reports = [appliance.report("explain", name) for name in ("x.onion", "x.lan")]
    assert [(each["stage"], each["matched"], each["source"]) for each in reports] == [
        ("domain", "onion", "built in"),
        ("domain", "lan", "[[forward.rule]]"),
    ]
    configure(appliance, upstream.url, settings='private_names = "never"')
    assert appliance.run("reload").returncode == 0
    assert appliance.all_answer("x.local", "NXDOMAIN")


def test_the_names_above_a_private_local_name_exist():
    answerer = resolver(sections='[hosts]\ninline = "192.168.1.9 nas.attic.home.arpa"')
    names = ("attic.home.arpa", "1.168.192.in-addr.arpa", "cellar.home.arpa", "2.168.192.in-addr.arpa")
    assert list(map(answerer.fate, names)) == ["NODATA", "NODATA", "NXDOMAIN", "NXDOMAIN"]


def test_settings_without_effect_are_warned_of():
    settings = 'rebind_allow = ["*.plex.test"]\n' + rule(".", f'upstreams = ["{OTHER}"]')
    answerer = resolver(settings + f'[[group]]\nname = "kids"\nclients = ["10.0.0.1"]\nupstreams = ["{ROUTER}"]')
    first, second = (warning for kind in answerer.plan.kinds for warning in kind.warnings)
    assert "without forward.rebind_protection" in first
    assert "upstreams of group 'kids'" in second
