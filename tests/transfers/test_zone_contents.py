"""What a transfer of a zone with patterns holds, without a daemon."""

import dns.name
import pytest

from tests.rig.engine import Answerer
from tests.rig.reverse_zones import arpa, zones
from tests.rig.transfers import transferred

HEAD = "$TTL 60\n@ SOA ns.test. root.test. 1 1 1 1 1\n@ NS ns.test.\n"


def contents(answerer, apex):
    """Return the zone's records as sorted text with relative owners, leaving out the apex's SOA and NS."""
    origin = dns.name.from_text(apex)
    records = transferred(answerer.engine, answerer.board, apex)
    return sorted(f"{owner - origin} {rdata}" for owner, _, rdata in records if owner != origin)


@pytest.mark.parametrize(
    ("block", "label", "hosts"),
    [
        ("0/27", "0/27", range(32)),
        ("0/27", "0-27", range(32)),
        ("0/27", "0-31", range(32)),
        ("16/28", "16-31", range(16, 32)),
        ("0/31", "0-31", range(2)),
        ("64/26", "64-127", range(64, 128)),
    ],
)
def test_a_classless_zone_under_each_of_its_names(block, label, hosts):
    answerer = Answerer(zones((f"192.0.2.{block}", "h{4}.test")))
    assert contents(answerer, f"{label}.2.0.192.in-addr.arpa") == sorted(f"{n} h{n}.test." for n in hosts)


def test_ipv6_in_both_directions():
    answerer = Answerer(zones(("2001:db8::10/124", "{short}.z.test")) + '[[zone]]\nname = "z.test"')
    digits = "0123456789abcdef"
    assert contents(answerer, arpa("2001:db8::10")[2:]) == [f"{n} 2001-db8--1{n}.z.test." for n in digits]
    assert contents(answerer, "z.test") == [f"2001-db8--1{n} 2001:db8::1{n}" for n in digits]


def test_patterns_inside_a_zone_file_give_each_address_once():
    config = zones(("192.0.2.0/30", "a{4}.test"), ("192.0.2.2/31", "b{4}.test"), ("192.0.3.0/31", "c{4}.test"))
    config += '[[zone]]\nname = "0.192.in-addr.arpa"\nfile = "zone"\n[[zone]]\nname = "3.0.192.in-addr.arpa"'
    answerer = Answerer(config, zone=HEAD + "1.2 PTR own.test.\n9.2 PTR nine.test.\n")
    assert contents(answerer, "0.192.in-addr.arpa") == [
        "0.2 a0.test.",
        "1.2 own.test.",
        "2.2 b2.test.",
        "3 localhost.",
        "3.2 b3.test.",
        "9.2 nine.test.",
    ]


def test_a_zone_inside_a_pattern_is_delegated():
    config = zones(("10.0.0.0/23", "{ip}.test"), ("10.1.0.0/16", "{ip}.test"))
    answerer = Answerer(config + '[[zone]]\nname = "0.10.in-addr.arpa"\n[[zone]]\nname = "1.0.10.in-addr.arpa"')
    expected = ["1 localhost.", *(f"{n}.0 10-0-0-{n}.test." for n in range(256))]
    assert contents(answerer, "0.10.in-addr.arpa") == sorted(expected)


def test_generated_names_are_as_served_whatever_their_addresses_pointers_say():
    config = zones(("192.0.2.0/30", "h{4}.z.test", 'overrides = { "192.0.2.1" = "elsewhere.test" }'))
    answerer = Answerer(config + '[[zone]]\nname = "z.test"\n[hosts]\ninline = "192.0.2.9 h2.z.test"')
    served = [f"h{n} {found[0]}" for n in range(4) if (found := answerer.lookup(f"h{n}.z.test")) != "NXDOMAIN"]
    assert contents(answerer, "z.test") == served
    assert "h2 192.0.2.9" in served


def test_names_with_more_records_than_a_batch_holds():
    names = [f"{number}.{60 * 'x'}.test." for number in range(700)]
    zone = HEAD + "".join(f"1.2 PTR {name}\n1.2 MX 1 {name}\n" for name in names) + "2.2 PTR after.test.\n"
    config = zones(("192.0.2.0/30", "h{4}.test")) + '[[zone]]\nname = "0.192.in-addr.arpa"\nfile = "zone"'
    answerer, others = Answerer(config, zone=zone), ["0{} h0.test.", "2{} after.test.", "3{} h3.test."]
    large = [f"1.2 {kind}{name}" for name in names for kind in ("", "1 ")]
    assert contents(answerer, "0.192.in-addr.arpa") == sorted([*large, *(each.format(".2") for each in others)])
    expected = sorted([*(f"1 {name}" for name in names), *(each.format("") for each in others)])
    assert contents(answerer, "0/30.2.0.192.in-addr.arpa") == expected


def test_a_large_pattern_is_transferred_as_it_is_answered():
    inner = [("10.1.2.64/27", "b{4}.test"), ("10.1.3.0/24", "c{4}.test"), ("10.1.4.0/23", "d{3}-{4}.test")]
    config = zones(("10.1.0.0/21", "{ip}.test", 'overrides = { "10.1.0.9" = "own.test" }'), *inner)
    hosts = "".join(f"10.1.{each} h.test\\n" for each in ("0.0", "0.16", "0.17", "1.255", "4.7", "7.255"))
    answerer = Answerer(f'{config}[[zone]]\nname = "1.10.in-addr.arpa"\n[hosts]\ninline = "{hosts}"')
    found = dict(each.split() for each in contents(answerer, "1.10.in-addr.arpa"))
    assert len(found) == 2**11
    for owner in (f"{low}.{high}" for high in range(8) for low in range(256)):
        assert [found[owner]] == answerer.lookup(f"{owner}.1.10.in-addr.arpa", "PTR")


def test_each_of_many_zones_has_its_own_names_also_once_the_others_are_skipped():
    apexes = [f"z{number}.test" for number in range(60)]
    config = "".join(f'[[zone]]\nname = "{apex}"\nfile = "zone"\n' for apex in apexes)
    config += zones(*((f"10.0.{number}.0/32", f"g{{4}}.sub.{apex}") for number, apex in enumerate(apexes)))
    config += '[hosts]\nsources = ["hosts"]'
    zone = HEAD + "".join(f"a{number}.b A 192.0.2.1\n" for number in range(50))
    answerer = Answerer(
        config, zone=zone, hosts="".join(f"192.0.2.2 h{n}.{apex}\n" for n in range(9) for apex in apexes)
    )
    stored = [*(f"a{n}.b 192.0.2.1" for n in range(50)), *(f"h{n} 192.0.2.2" for n in range(9))]
    for number, apex in enumerate(apexes):
        assert contents(answerer, apex) == sorted([*stored, f"g0.sub 10.0.{number}.0"])
