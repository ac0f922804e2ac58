"""Reverse zones from patterns."""

import ipaddress
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from appliance.errors import OperatorError
from appliance.sources.reverse import _parse_pattern, parse_block, parse_pattern
from tests.rig.engine import Answerer, config_from
from tests.rig.reverse_zones import arpa, zones

STRANGER = "203.0.113.9"


CONFIG = zones(
    ("10.0.0.0/8", "host-{ip}.cloud.local.", 'overrides = { "10.0.0.1" = "gateway.example.com." }'),
    ("10.1.4.0/22", "{4}.{3}.Lab.example.com", "ttl = 60"),
    ("192.0.2.64/26", "c{4}.example.com", 'overrides = { "192.0.2.65" = "first.example.com" }'),
    ("192.0.2.70/32", "single.example.com"),
    ("172.16.0.0/16", "n{4}.example.com"),
    ("2001:db8::/32", "{full}.v6.example.com"),
    ("2001:db8:4::/46", "{short}.v6.example.com"),
)
CONFIG += (
    '[[zone]]\nname = "example.com"\n[hosts]\ninline = "10.0.0.1 a.test\\n10.0.0.2 b.test\\n10.9.9.9 *.lab.example.com"'
)


@pytest.fixture(scope="module")
def reverse():
    return Answerer(CONFIG)


@pytest.mark.parametrize(
    ("name", "expected", "apex"),
    [
        ("5.2.1.10.in-addr.arpa", ["host-10-1-2-5.cloud.local."], "10"),
        ("1.0.0.10.in-addr.arpa", ["gateway.example.com."], "10"),
        ("2.0.0.10.IN-ADDR.arpa", ["b.test."], "10"),
        ("255.7.1.10.in-addr.arpa", ["255.7.lab.example.com."], "7.1.10"),
        ("0.8.1.10.in-addr.arpa", ["host-10-1-8-0.cloud.local."], "10"),
        ("2.10.in-addr.arpa", "NODATA", "10"),
        ("4.1.10.in-addr.arpa", "NODATA", "4.1.10"),
        ("256.10.in-addr.arpa", "NXDOMAIN", "10"),
        ("01.4.1.10.in-addr.arpa", "NXDOMAIN", "4.1.10"),
        ("1.1.1.1.10.in-addr.arpa", "NXDOMAIN", "10"),
        ("64.2.0.192.in-addr.arpa", ["c64.example.com."], "64.2.0.192"),
        ("63.2.0.192.in-addr.arpa", "REFUSED", None),
        ("128.2.0.192.in-addr.arpa", "REFUSED", None),
        ("2.0.192.in-addr.arpa", "REFUSED", None),
        ("127.64/26.2.0.192.in-addr.arpa", ["c127.example.com."], "64/26.2.0.192"),
        ("65.64-26.2.0.192.in-addr.arpa", ["first.example.com."], "64-26.2.0.192"),
        ("70.64-127.2.0.192.in-addr.arpa", ["single.example.com."], "64-127.2.0.192"),
        ("5.64/26.2.0.192.in-addr.arpa", "NXDOMAIN", "64/26.2.0.192"),
        ("5.0/26.2.0.192.in-addr.arpa", "REFUSED", None),
        *[(f"65.{label}.2.0.192.in-addr.arpa", "REFUSED", None) for label in ("64/127", "64_26", "64/26x", "64-126")],
        ("1000.10.in-addr.arpa", "NXDOMAIN", "10"),
        (arpa("2001:db8::1"), ["2001-0db8-0000-0000-0000-0000-0000-0001.v6.example.com."], "8.b.d.0.1.0.0.2"),
        (arpa("2001:db8:7::1"), ["2001-db8-7--1.v6.example.com."], "7.0.0.0.8.b.d.0.1.0.0.2"),
        (arpa("2001:db8:4::"), ["2001-db8-4--0.v6.example.com."], "4.0.0.0.8.b.d.0.1.0.0.2"),
        ("g.8.b.d.0.1.0.0.2.ip6.arpa", "NXDOMAIN", "8.b.d.0.1.0.0.2"),
        ("f.8.b.d.0.1.0.0.2.ip6.arpa", "NODATA", "8.b.d.0.1.0.0.2"),
    ],
)
def test_pointers(reverse, name, expected, apex):
    assert reverse.lookup(name, "PTR", STRANGER) == expected
    owners = [str(rrset.name).lower() for rrset in reverse.ask(name, "TXT", STRANGER).authority]
    assert [re.sub(r"\.i[\w-]+\.arpa\.$", "", owner) for owner in owners] == ([apex] if apex else [])
    for owner in owners:
        assert (reverse.lookup(owner, "NS", STRANGER), len(reverse.lookup(owner, "SOA", STRANGER))) == (
            ["localhost."],
            1,
        )


@pytest.mark.parametrize(
    ("question", "expected"),
    [
        ("host-10-1-2-5.cloud.local A", ["10.1.2.5"]),
        ("host-10-1-2-5.cloud.local AAAA", "NODATA"),
        (f"host-10-1-2-5.cloud.local A {STRANGER}", "REFUSED"),
        ("host-10-1-4-5.cloud.local A", "REFUSED"),  # that address has another pattern
        ("host-11-1-2-5.cloud.local A", "REFUSED"),
        ("host-10-01-2-5.cloud.local A", "REFUSED"),
        ("cloud.local A", "REFUSED"),
        (f"9.5.lab.example.com A {STRANGER}", ["10.1.5.9"]),
        ("9.8.lab.example.com A", ["10.9.9.9"]),
        ("c100.example.com A", ["192.0.2.100"]),
        ("c1.example.com A", "NXDOMAIN"),
        ("n1.example.com A", "NXDOMAIN"),  # it could be any of 256 addresses
        ("v6.example.com A", "NODATA"),
        ("2001-db8-4--0.v6.example.com AAAA", ["2001:db8:4::"]),
        ("2001-db8-4-0--1.v6.example.com AAAA", "NXDOMAIN"),
        ("2001-db8-4--g.v6.example.com AAAA", "NXDOMAIN"),
        ("c100x.example.com A", "NXDOMAIN"),
        ("c100.example.com ANY", ["192.0.2.100"]),
        ("100.2.0.192.in-addr.arpa ANY", ["c100.example.com."]),
        ("10.in-addr.arpa ANY", ["localhost. hostmaster.localhost. 1 3600 600 1209600 60"]),
    ],
)
def test_generated_names(reverse, question, expected):
    assert reverse.lookup(*question.split()) == expected


def test_a_name_above_generated_ones_exists():
    reverse = Answerer(zones(("10.1.0.0/16", "{4}.{3}.z.test")) + '[[zone]]\nname = "z.test"')
    assert [reverse.lookup(name) for name in ("2.z.test", "1.2.z.test", "x.1.2.z.test")] == [
        "NODATA",
        ["10.1.2.1"],
        "NXDOMAIN",
    ]


def test_a_delegation_holds_below_a_patterns_apex_but_not_above():
    config = zones(("10.1.0.0/16", "{ip}.test"), ("10.2.3.0/24", "{ip}.test"))
    file = "$TTL 60\n@ SOA ns.test. root.test. 1 1 1 1 1\n@ NS ns.test.\n5.1 NS other.test.\n2 NS other.test.\n"
    reverse = Answerer(config + '[[zone]]\nname = "10.in-addr.arpa"\nfile = "zone"', zone=file)
    replies = [reverse.ask(arpa(address), "PTR") for address in ("10.1.4.1", "10.1.5.1", "10.2.3.1", "10.2.4.1")]
    assert [str((reply.answer + reply.authority)[0][0]) for reply in replies] == [
        "10-1-4-1.test.",
        "other.test.",
        "10-2-3-1.test.",
        "other.test.",
    ]


def short(address):
    text = str(address).replace(":", "-")
    return "0" * text.startswith("-") + text + "0" * text.endswith("-")


groups = st.lists(st.sampled_from([0, 0, 1, 0xA0, 0xBCD, 0xEEEE]), min_size=8, max_size=8)
ipv6 = groups.map(lambda each: ipaddress.IPv6Address(b"".join(group.to_bytes(2) for group in each)))


@settings(max_examples=60)
@given(st.one_of(st.lists(each, min_size=1, max_size=4) for each in (st.ip_addresses(v=4), ipv6)), st.data())
def test_the_most_specific_zone_names_an_address_and_the_name_leads_back(addresses, data):
    lengths = st.lists(st.integers(0, addresses[0].max_prefixlen), min_size=1, max_size=3)
    networks = sorted(
        {ipaddress.ip_network((each, n), False) for each in addresses for n in data.draw(lengths)},
        key=lambda n: n.prefixlen,
    )
    ipv4 = addresses[0].version == 4
    reverse = Answerer(
        zones(*((network, f"{{{'ip' if ipv4 else 'short'}}}.z{at}.test") for at, network in enumerate(networks)))
    )
    edges = {int(network[end]) + step for network in networks for end, step in ((0, 0), (0, -1), (-1, 0), (-1, 1))}
    for number in (edges | set(map(int, addresses))) - {-1, 2 ** addresses[0].max_prefixlen}:
        address = type(addresses[0])(number)
        inside = [at for at, network in enumerate(networks) if address in network]
        if "." in str(address) and not ipv4:  # some Python versions write an IPv4-mapped address with dots
            continue
        name = f"{str(address).replace('.', '-') if ipv4 else short(address)}.z{inside[-1]}.test." if inside else None
        assert reverse.lookup(address.reverse_pointer, "PTR") == ([name] if name else "REFUSED")
        assert not name or list(map(ipaddress.ip_address, reverse.lookup(name, "A" if ipv4 else "AAAA"))) == [address]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (("10.0.0.0/8", "{5}.test"), "'{5}' is not a placeholder for IPv4"),
        (("::/0", "{ip}.test"), "which has {full}, {short}"),
        (("10.0.0.0/8", "{1.test"), "it contains '{'"),
        (("10.0.0.0/8", 49 * "a" + "{ip}.test"), "a label of more than 63"),
        (("10.0.0.0/8", "{4}-.test"), "ends with a dash"),
        (("10.0.0.0/8", "{4}..test"), "an empty label"),
        (("10.0.0.0/8", "{4}ü.test"), "ASCII"),
        (("10.0.0.1/8", "{ip}.test"), "host bits set"),
        (("10.0.0.0/8", "{ip}.test", 'overrides = { "11.0.0.1" = "a.test" }'), "11.0.0.1 is not in 10.0.0.0/8"),
    ],
)
def test_a_wrong_zone_is_refused(entry, message):
    with pytest.raises(OperatorError, match=re.escape(message)):
        config_from(zones(entry))


def test_patterns_past_the_limit_of_a_suffix_are_reported(appliance):
    appliance.configure(zones(*((f"10.{n // 256}.{n % 256}.0/24", f"n{n}-{{4}}.test") for n in range(1025))))
    assert "test has more than 1024 patterns" in appliance.run("check").stderr


def test_the_commands(appliance):
    appliance.configure()
    appliance.start()
    zone = appliance.report("reverse", "create", "10.1.4.0/22", "h{ip}.test", "--org", "a/b", "--ttl", "5")
    assert (zone["arpa_zone"], len(zone["arpa_zones"]), zone["status"]) == ("4.1.10.in-addr.arpa.", 4, "active")
    assert appliance.lookup(arpa("10.1.7.1"), "PTR") == ["h10-1-7-1.test."]
    appliance.report("reverse", "override", "10.1.7.1", "own.test")
    assert appliance.report("reverse", "resolve", "10.1.7.1") == {"ptr": "own.test.", "ttl": 5, "from_pattern": False}
    appliance.report("reverse", "create", "10.1.7.0/24", "later{4}.test")
    appliance.report("reverse", "override", "10.1.7.1", "--remove")
    assert appliance.lookup(arpa("10.1.7.1"), "PTR") == ["later1.test."]
    appliance.report("reverse", "delete", "10.1.7.0/24")
    assert appliance.report("explain", "10.1.7.1")["matched"] == "10.1.4.0/22"
    assert [len(appliance.report("reverse", "list", "--org", org)["zones"]) for org in ("a/b", "a")] == [1, 0]
    assert appliance.report("reverse", "get", "10.1.4.0/22")["id"] == zone["id"]
    appliance.report("reverse", "delete", zone["id"])
    assert "no zone or host has 10.1.7.1" in appliance.run("reverse", "resolve", "10.1.7.1").stderr


def test_the_configurations_zones_are_shown_and_marked(appliance):
    appliance.configure('[[reverse_zone]]\ncidr = "10.0.0.0/8"\npattern = "{ip}.test."', workers=1)
    appliance.start().report("reverse", "create", "192.0.2.0/24", "{4}.test.", "--org", "acme")
    assert appliance.run("reverse", "list").stdout.startswith("(configuration) 10.0.0.0/8 {ip}.test. ttl=3600\n")
    listed, zone = appliance.report("reverse", "list"), appliance.report("reverse", "get", "10.0.0.0/8")
    assert (listed["configured_zones"], zone["configured"], zone["created_at"]) == ([zone], True, None)
    assert [(each["cidr"], each["configured"]) for each in listed["zones"]] == [("192.0.2.0/24", False)]
    assert appliance.report("reverse", "list", "--org", "acme") == listed | {"configured_zones": []}
    assert "is in the configuration" in appliance.run("reverse", "delete", "10.0.0.0/8").stderr
    assert "is in the configuration" in appliance.run("reverse", "override", "10.0.0.1", "a.test").stderr


@settings(max_examples=2000)
@given(
    st.lists(st.sampled_from(["{ip}", "{4}", "{FULL}", "{x}", "a", "B", "-", "_", ".", ".", "é", "9", 60 * "x", "\n"])),
    st.sampled_from(["10.0.0.0/8", "2001:db8::/32"]),
)
def test_the_shortcut_for_common_patterns_changes_no_result(pieces, cidr):
    def result(parse, *arguments):
        try:
            return parse("".join(pieces), *arguments)
        except ValueError as error:
            return str(error)

    block = parse_block(cidr)
    assert result(parse_pattern, block) == result(_parse_pattern, block.size)
