"""Master files, and hosts entries that overlay them."""

import dns.flags
import dns.message
import dns.rcode
import pytest

from tests.rig.engine import Answerer
from tests.rig.sample_zone import ZONE

CONFIG = """
    [hosts]
    inline = "192.0.2.9 printer.lan"
    sources = ["hosts"]
    [[zone]]
    name = "z.test"
    file = "zone"
    [[zone]]
    name = "child.z.test"
"""
SOA = "z.test. 30 SOA ns1.z.test. hostmaster.z.test. 2026010101 3600 600 86400 30"
REFERRAL = [
    "sub.z.test. 300 NS ns.elsewhere.test.",
    "sub.z.test. 300 NS ns.sub.z.test.",
    "ns.sub.z.test. 300 A 192.0.2.54",
]


@pytest.fixture(scope="module")
def zone():
    return Answerer(CONFIG, zone=ZONE, hosts="")


def lines(reply):
    rrsets = reply.answer + reply.authority + reply.additional
    return [line.replace(" IN ", " ") for rrset in rrsets for line in sorted(rrset.to_text().splitlines())]


@pytest.mark.parametrize(
    ("question", "rcode", "expected"),
    [
        ("z.test MX", "NOERROR", ["z.test. 300 MX 10 mail.z.test."]),
        ("mail.z.test TXT", "NOERROR", ['mail.z.test. 300 TXT "a b" "c"']),
        ("odd.z.test TYPE65280", "NOERROR", ["odd.z.test. 300 TYPE65280 \\# 2 abcd"]),
        ("xn--bcher-kva.z.test A", "NOERROR", ["xn--bcher-kva.z.test. 300 A 192.0.2.83"]),
        ("mail.z.test SRV", "NOERROR", [SOA]),
        ("no.z.test A", "NXDOMAIN", [SOA]),
        (
            "www.z.test A",
            "NOERROR",
            [
                "www.z.test. 300 CNAME web.z.test.",
                "web.z.test. 300 CNAME x.wild.z.test.",
                "x.wild.z.test. 300 A 192.0.2.80",
            ],
        ),
        ("www.z.test CNAME", "NOERROR", ["www.z.test. 300 CNAME web.z.test."]),
        ("www.z.test ANY", "NOERROR", ["www.z.test. 300 CNAME web.z.test."]),
        ("web.z.test TXT", "NOERROR", ["web.z.test. 300 CNAME x.wild.z.test.", SOA]),
        ("away.z.test A", "NOERROR", ["away.z.test. 300 CNAME www.elsewhere.test."]),
        ("secret.z.test A", "NOERROR", ["secret.z.test. 300 CNAME printer.lan."]),
        ("broken.z.test A", "NXDOMAIN", ["broken.z.test. 300 CNAME nowhere.z.test.", SOA]),
        (
            "loop1.z.test A",
            "NOERROR",
            ["loop1.z.test. 300 CNAME loop2.z.test.", "loop2.z.test. 300 CNAME loop1.z.test."],
        ),
        ("c1.z.test A", "NOERROR", [f"c{n}.z.test. 300 CNAME c{n + 1}.z.test." for n in range(1, 17)]),
        ("p.q.wild.z.test MX", "NOERROR", ["p.q.wild.z.test. 300 MX 5 mail.z.test."]),
        ("wild.z.test A", "NOERROR", [SOA]),
        ("b.wild.z.test A", "NOERROR", [SOA]),
        ("x.b.wild.z.test A", "NXDOMAIN", [SOA]),
        ("x.*.wild.z.test A", "NXDOMAIN", [SOA]),
        ("y.ent.z.test A", "NOERROR", [SOA]),
        ("x.alias.z.test A", "NOERROR", ["x.alias.z.test. 300 CNAME mail.z.test.", "mail.z.test. 60 A 192.0.2.25"]),
        ("sub.z.test NS", "NOERROR", REFERRAL),
        ("ns.sub.z.test A", "NOERROR", REFERRAL),
        ("x.sub.z.test DS", "NOERROR", REFERRAL),
        ("sub.z.test DS", "NOERROR", ["sub.z.test. 300 DS 1 13 2 " + 64 * "0"]),
        ("child.z.test NS", "NOERROR", ["child.z.test. 3600 NS localhost."]),
        (
            "ns.child.z.test A",
            "NXDOMAIN",
            ["child.z.test. 60 SOA localhost. hostmaster.localhost. 1 3600 600 1209600 60"],
        ),
        (
            "x.old.z.test A",
            "NOERROR",
            [
                "old.z.test. 300 DNAME wild.z.test.",
                "x.old.z.test. 300 CNAME x.wild.z.test.",
                "x.wild.z.test. 300 A 192.0.2.80",
            ],
        ),
    ],
)
def test_a_stranger_asks(zone, question, rcode, expected):
    reply = zone.ask(*question.split(), client="203.0.113.9")
    assert (dns.rcode.to_text(reply.rcode()), lines(reply)) == (rcode, expected)
    assert bool(reply.flags & dns.flags.AA) == (expected is not REFERRAL)


def test_a_record_outside_the_zone_is_reported(zone):
    assert [(skip.line, skip.reason) for skip in zone.feeds[1].latest.samples] == [
        (27, "ns.child.z.test. is in the zone child.z.test., whose own records are served"),
        (30, "other.test. is outside the zone"),
    ]


def test_whatever_is_dropped_or_merged_is_reported():
    text = "a CNAME b\nA CNAME B\nm 9 MX 1 b\nm 9 MX 2 c\na CNAME m\nm 9 MX 2 C\nm 5 MX 3 d\n"
    zone = Answerer(CONFIG, zone=HEAD + text, hosts="")
    assert [(skip.line, skip.reason) for skip in zone.feeds[1].latest.samples] == [
        (4, "a.z.test. can have only one CNAME record, so a later one replaces this"),
        (5, "a.z.test. can have only one CNAME record, so a later one replaces this"),
        (9, "m.z.test. has this MX record already"),
        (10, "m.z.test. has MX records with TTLs of 9 and 5; all get the lowest"),
    ]
    assert lines(zone.ask("a.z.test", "MX")) == [
        "a.z.test. 1 CNAME m.z.test.",
        *(f"m.z.test. 5 MX {number} {name}.z.test." for number, name in enumerate("bcd", 1)),
    ]


def test_only_samples_of_many_dropped_records_are_kept():
    built = Answerer(CONFIG, zone=HEAD + "$GENERATE 0-5000 a A 192.0.2.1", hosts="").feeds[1].latest
    assert (built.skipped, len(built.samples)) == (5000, 100)


def test_hosts_replace_addresses_and_aliases_and_leave_the_rest():
    hosts = "10.0.0.1 mail.z.test web.z.test\n10.0.0.2 *.wild.z.test\n10.0.0.3 lab.sub.z.test"
    zone = Answerer(CONFIG, zone=ZONE, hosts=hosts)
    assert [zone.lookup("mail.z.test", rtype) for rtype in ("A", "AAAA", "TXT")] == [
        ["10.0.0.1"],
        "NODATA",
        ['"a b" "c"'],
    ]
    assert zone.lookup("www.z.test") == ["10.0.0.1", "web.z.test."]
    assert (zone.lookup("x.wild.z.test"), zone.lookup("x.wild.z.test", "MX")) == (["10.0.0.2"], ["5 mail.z.test."])
    assert (zone.lookup("a.b.wild.z.test"), zone.lookup("x.b.wild.z.test")) == (["192.0.2.81"], ["10.0.0.2"])
    assert zone.lookup("lab.sub.z.test") == ["10.0.0.3"]
    assert zone.lookup("secret.z.test") == ["192.0.2.9", "printer.lan."]


HEAD = "$TTL 1\n@ SOA a b 1 1 1 1 1\n@ NS a\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "zone: no SOA record at z.test."),
        (HEAD + "a A 192.0.2\nb A 192.0.2.1", "zone:4: 'a': '192.0.2' is not valid; a record of type A takes one IPv4"),
        (HEAD + "a A 192.0.2.1\n; note\n\n AAAA 192.0.2.1", "zone:7: 'a.z.test.': '192.0.2.1' is not valid"),
        (HEAD + "a A 192.0.2.1\na CNAME b\n", "zone:5: 'a': a name with a CNAME can have no other records"),
        (HEAD + "a SOA a b 1 1 1 1 1", "zone:4: 'a': a SOA belongs only at the zone's own name"),
        (HEAD + "$INCLUDE", "zone:4: '$INCLUDE': expected a file"),
        (HEAD + "$GENERATE 1-300 a$ A 192.0.2.$", "zone:4: 'a256': '192.0.2.256' is not valid"),
        (HEAD + "a TXT \\9", "zone:4: 'a': a backslash goes before"),
        (HEAD + "a SSHFP 1 1 00", "zone:4: 'a': '1 1 00' is not valid"),
        (HEAD + "a HTTPS 1 . key1=h2", "zone:4: 'a': '1 . key1=h2' is not valid"),
        (HEAD + "a DS 1 8 2 00", "zone:4: 'a': '1 8 2 00' is not valid"),
        (HEAD + "$TTL soon", "zone:4: '$TTL': expected a TTL such as"),
        (HEAD + "$ORIGN a.", "zone:4: '$ORIGN': the directives are"),
        (HEAD + "$GENERATE 1-2 a$ A 192.0.2.$\n$GENERATE x", "zone:5: '$GENERATE': expected a range"),
        (HEAD + "a 60 IN AA 192.0.2.1", "zone:4: 'a': 'AA' is not a record type"),
        (HEAD + "  www A 192.0.2.1", "must not be indented"),
        (HEAD + "a 5min A 192.0.2.1", "zone:4: 'a': '5min' is not a TTL"),
        ("@ NS a\n", "zone:1: '@': it has no TTL; put $TTL 3600"),
        (HEAD + "a MX mail\n", "zone:4: 'a': 'mail' is not valid; a record of type MX takes a preference and a name"),
        (HEAD + "a A\nb A 192.0.2.1", "zone:4: 'a': its data is missing"),
        (HEAD + "a\n", "zone:4: 'a': the type and the data are missing"),
        (HEAD + "a SSHFP 1\n", "zone:4: 'a': '1' is not valid; a record of type SSHFP takes all the fields"),
        (HEAD + 'a TXT "b\nc TXT "d"', "zone:4: 'a': a quote is not closed"),
        ("$TTL 1\n@ SOA a b (\n1 1 1 1 1\n@ NS a\n", "zone:2: '@': a parenthesis is not closed"),
        ("$TTL 1\n@ SOA a b (\n1 1\nx\n1 1 )\n", "zone:4: '@': 'a b 1 1 x 1 1' is not valid"),
        (HEAD + "a A 192.0.2.1 )", "zone:4: 'a': a ) has no ("),
        (HEAD + "a CH A 192.0.2.1", "zone:4: 'a': the class CH is not served"),
        (HEAD + "# a note", "zone:4: a comment begins with ; and not with #"),
        (HEAD + "a A 192.0.2.1 # a note", "zone:4: 'a': a comment begins with ;"),
        (HEAD + 64 * "a" + " A 192.0.2.1", "a name is too long"),
        (HEAD + "a CNAME " + 130 * "b.", "zone:4: 'a': a name is too long"),
        (HEAD + "a..b A 192.0.2.1", "zone:4: 'a..b': a name begins with a dot, or has two in a row"),
        (HEAD + f'a TXT "{256 * "b"}"', "zone:4: 'a': a string has more than 255 bytes; split it"),
        (HEAD.encode() + b"\xe4 A 192.0.2.1", "zone:4: it is not UTF-8"),
        (HEAD + "$GENERATE 1-999999999 a$ A 192.0.2.1", "more than the limit"),
        (HEAD + "*.a NS b\n", "zone:4: '*.a': it is a wildcard"),
    ],
)
def test_a_wrong_zone_is_refused_and_its_names_are_not_denied(text, message):
    zone = Answerer(CONFIG, zone=text, hosts="")
    assert message in zone.feeds[1].failure
    assert zone.lookup("a.z.test") == "SERVFAIL"


def test_a_dname_that_would_make_too_long_a_name():
    target = 3 * f"{60 * 'x'}." + "test."  # 189 bytes
    zone = Answerer(CONFIG, zone=f"{ZONE}long DNAME {target}", hosts="")
    fitting, longer = (zone.ask(f"{63 * 'a'}.{label}.long.z.test") for label in ("b", "bb"))
    assert (fitting.rcode(), len(fitting.answer[1][0].target.to_wire())) == (dns.rcode.NOERROR, 255)
    assert (longer.rcode(), lines(longer)) == (dns.rcode.YXDOMAIN, [f"long.z.test. 300 DNAME {target}"])


def test_a_dname_at_the_apex():
    zone = Answerer(CONFIG, zone="$TTL 9\n@ SOA a. b. 1 1 1 1 1\n@ NS a.\n@ DNAME lan.", hosts="")
    assert zone.lookup("printer.z.test") == ["192.0.2.9", "lan.", "printer.lan."]
    assert zone.lookup("z.test", "NS") == ["a."]


def test_a_trusted_client_is_referred_unless_it_asks_for_recursion():
    zone = Answerer(CONFIG + '[forward]\nupstreams = ["127.0.0.1:1"]', zone=ZONE, hosts="")
    assert lines(zone.ask("x.sub.z.test", flags=0)) == REFERRAL
    assert not zone.exchange(dns.message.make_query("x.sub.z.test", "A").to_wire())  # left to the forwarder


def test_a_referral_tells_nobody_of_a_host_outside_the_zones():
    zone = Answerer(CONFIG, zone=f"{ZONE}inner NS printer.lan.", hosts="")
    assert lines(zone.ask("inner.z.test", client="203.0.113.9")) == ["inner.z.test. 300 NS printer.lan."]


def test_a_classless_reverse_zone():
    zone = Answerer('[[zone]]\nname = "0/26.2.0.192.IN-ADDR.ARPA."\nfile = "zone"', zone=HEAD + "1 PTR host.test.")
    assert zone.lookup("1.0/26.2.0.192.in-addr.arpa", "PTR", client="203.0.113.9") == ["host.test."]
