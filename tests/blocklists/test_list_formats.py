"""Each format blocks exactly what it means."""

import contextlib
import gzip
import ipaddress
import re
import sqlite3

import dns.flags
import pytest
import re2
from hypothesis import given, settings
from hypothesis import strategies as st

from appliance.sources.lists.regexes import check_regex, required_literals
from perf.rig.dnsperf import Dnsperf
from tests.rig.appliance import shardns
from tests.rig.engine import Answerer
from tests.rig.machine import require
from workers.answering.regex_matcher import re2_options

ONE_LIST = '[[blocklist]]\nsource = "rules"\n'
WORDS = {"sunk": ["0.0.0.0"], "passed": "REFUSED"}

# Each case is a list's text, some questions with their expected outcomes, and the numbers of the skipped lines.
FORMATS = {
    "hosts": (
        "127.0.0.1 a.test\n::1 b.test\n192.0.2.1 c.test\n192.0.2.2 c.test *.d.test\n2001:db8::1 e.test\n0.0.0.0 c.test",
        """a.test sunk; b.test sunk; c.test 192.0.2.1 192.0.2.2; x.c.test passed; x.d.test 192.0.2.2
        c.test/AAAA ::; e.test sunk; e.test/AAAA 2001:db8::1; c.test/HTTPS NODATA""",
        [],
    ),
    "leading dots": (
        ".a.test\n.B.test # note\n192.0.2.1 .c.test\n.test.\n..d.test\n.\n.localhost",
        "a.test sunk; x.a.test sunk; xa.test passed; a.test.x passed; x.b.test sunk; x.c.test 192.0.2.1; d.test passed",
        [4, 5, 6, 7],
    ),
    "leading dots among adblock rules": (
        "||z.test^\n.a.test\n.b.\n0.0.0.0 c.test\n::1 d.test",
        "a.test passed; x.a.test sunk; x.a.test.x sunk; x.b.x sunk; c.test sunk; d.test sunk",
        [],
    ),
    "adblock names": (
        "[Adblock Plus 2.0]\n! Title\n||a.test^\n|b.test|\n|c.test^\n@@||ok.a.test^|\n||пример.test^\nplain.test\n://d.test^",
        """a.test sunk; x.y.a.test sunk; xa.test passed; b.test sunk; x.b.test passed; c.test sunk; ok.a.test passed
        x.ok.a.test passed; xn--e1afmkfd.test sunk; plain.test sunk; x.plain.test passed; d.test sunk
        x.d.test passed""",
        [],
    ),
    "adblock globs": (
        "||ad*.a.test^\n||pop-under.\n.hop.test^\n*shop.test^\n://*.img.test^\n||open.test\n@@||ads-ok*.a.test^\n||*^",
        """ad.a.test sunk; x.ads1.a.test sunk; bad.a.test passed; pop-under.x sunk; a.pop-under.x sunk; pop-under passed
        x.hop.test sunk; hop.test passed; myshop.test sunk; x.img.test sunk; img.test passed; open.test.x sunk
        ads-ok1.a.test passed""",
        [8],
    ),
    "adblock regexes": (
        "/^ad\\d+\\./\n/(foo|bar)\\.test$/\n@@/^ad7/\n/(?=x)/\n/^https?:\\/\\/a/\n/local/\n/a$/$dnstype=MX",
        """AD12.test sunk; x.ad1.test passed; xbar.test sunk; bar.test.x passed; ad77.test passed; locale.test sunk
        localhost 127.0.0.1; a.localhost 127.0.0.1; localhost.localdomain passed; x.a/MX NODATA; x.a passed""",
        [4, 5],
    ),
    "adblock modifiers": (
        """||a.test^$important\n@@||a.test^\n@@||b.a.test^$important\n||c.test^\n||c.test^$badfilter\n*.d.test
        ||d.test^$badfilter\n||e.test^$dnstype=aaaa|TXT\n||f.test^$dnstype=~A\n||*.top^$denyallow=good.top|fine.top
        ||g*.test^\n||g*.test^$badfilter\n||h.test^$third-party\n||i.test^$important,client=10.0.0.1\n/j/$dnstype=NOPE
        @@||k.test^\n||k*.test^$important""",
        """a.test sunk; b.a.test passed; c.test passed; d.test sunk; e.test passed; e.test/AAAA ::; x.e.test/TXT NODATA
        f.test passed; f.test/MX NODATA; x.top sunk; top passed; good.top passed; x.fine.top passed; xgood.top sunk
        g1.test passed; h.test passed; i.test passed; k.test sunk""",
        [13, 15],
    ),
    "browser rules": (
        """||a.test^\nb.test##.ad\nb.test#@#.ad\nb.test#?#a:has(b)\n||b.test/ads^\n/banner/*.gif\n||b.test^*/x
        |https://b.test^\nb.test$$script\n||b.test^$domain=c.test\n||192.0.2.\n||192.0.2.1^""",
        "a.test sunk; b.test passed; banner.gif passed; 192.0.2.1.in-addr.arpa passed",
        range(2, 11),
    ),
    "dnsmasq": (
        """address=/a.test/#\naddress=/b.test/c.test/192.0.2.1 # note\naddress=/b.test/2001:db8::1\naddress=/d.test/
        local=/e.test/\nserver=/f.test/\nserver=/g.test/127.0.0.1\naddress=/*.h.test/0.0.0.0\naddress=/.i.test/::
        server=/j.test/192.0.2.53\nserver=/j.test/127.0.0.1#5353\nserver=/j.a.test/#\ncache-size=100\naddress=/#/""",
        """x.a.test sunk; x.b.test 192.0.2.1; b.test/AAAA 2001:db8::1; c.test/AAAA ::; d.test NXDOMAIN
        x.e.test NXDOMAIN; f.test NXDOMAIN; g.test sunk; h.test passed; x.h.test sunk; i.test sunk; j.test passed
        x.j.a.test passed""",
        [10, 11, 13, 14],
    ),
    "unbound": (
        """server:\nlocal-zone: "a.test" redirect\nlocal-data: "a.test. 60 IN A 192.0.2.1"\nlocal-zone: "b.test." static
        local-data: "x.b.test A 192.0.2.2"\nlocal-zone: c.test always_nodata\nlocal-zone: "d.test" always_null # note
        local-zone: "ok.d.test" always_transparent\nlocal-data: 'e.test A 0.0.0.0'\nlocal-zone: "f.test" transparent
        local-data: "f.test TXT x"\nlocal-zone: "localhost" redirect""",
        """a.test 192.0.2.1; x.a.test 192.0.2.1; b.test NXDOMAIN; x.b.test 192.0.2.2; y.x.b.test NXDOMAIN; c.test NODATA
        x.d.test sunk; ok.d.test passed; e.test sunk; x.e.test passed; f.test passed""",
        [10, 11, 12],
    ),
    "rpz": (
        "$TTL 30\n$ORIGIN rpz.example.\n@ IN SOA ns. host. ( 1 ; serial\n 2 3 4 5 )\n NS localhost.\na.test CNAME .\n"
        "*.b.test 60 IN CNAME *.\nok.b.test CNAME rpz-passthru.\nc.test.rpz.example. A 192.0.2.1\n\tAAAA 2001:db8::1\n"
        "32.1.2.0.192.rpz-ip CNAME .\nd.test CNAME walled.test.\n$ORIGIN e.test.rpz.example.\nx CNAME .",
        """a.test NXDOMAIN; x.a.test passed; b.test passed; x.y.b.test NODATA; ok.b.test passed; c.test 192.0.2.1
        c.test/AAAA 2001:db8::1; d.test walled.test.; x.e.test NXDOMAIN""",
        [],
    ),
    "rpz without a head": ("; note\na.test CNAME .\nb.test. CNAME .", "a.test NXDOMAIN; b.test NXDOMAIN", []),
    "joined": (
        'a.test\n||b.test^\naddress=/c.test/#\nlocal-zone: "d.test" always_null',
        "a.test sunk; d.test sunk",
        [],
    ),
}


def holds(blocker, expectations):
    for question, *expected in (each.split() for each in re.split("[;\n]", expectations)):
        wanted = WORDS.get(expected[0]) or (expected[0] if expected[0].isupper() else expected)
        assert blocker.lookup(*question.split("/")) == wanted, question


@pytest.mark.parametrize("saved", [str.encode, lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-16"))])
@pytest.mark.parametrize(("text", "expectations", "skipped"), FORMATS.values(), ids=FORMATS)
def test_format(text, expectations, skipped, saved):
    blocker = Answerer(ONE_LIST, rules=saved(text))
    assert [skip.line for skip in blocker.feeds[0].latest.samples] == list(skipped)
    holds(blocker, expectations)


LINES = {
    "0.0.0.0 {}": ("hosts", "domains"),
    "127.0.0.1\t{}": ("hosts", "domains"),
    "0.0.0.0 *.{}": ("hosts", "domains"),
    "::  {} # note": ("hosts", "domains"),
    "{}": ("hosts", "domains", "adblock"),
    "{} # note": ("hosts", "domains", "adblock"),
    ".{}": ("hosts", "domains", "adblock"),
    "||{}^": ("adblock",),
    "address=/{}/#": ("dnsmasq",),
    'local-zone: "{}" static': ("unbound",),
    "{} CNAME .": ("rpz",),
}


@pytest.mark.parametrize("form", ["hosts", "domains", "adblock", "dnsmasq", "unbound", "rpz"])
def test_a_named_format_takes_no_other(form):
    text = "\n".join(line.format(f"n{number}.test") for number, line in enumerate(LINES))
    built = Answerer(f'{ONE_LIST}format = "{form}"', rules=text).feeds[0].latest
    foreign = [number for number, forms in enumerate(LINES.values(), 1) if form not in forms]
    assert ([skip.line for skip in built.samples], built.rules) == (foreign, len(LINES) - len(foreign))
    assert ("is a hosts line" in built.samples[0].reason) == (form == "adblock")


def test_a_dotted_domain_in_an_adblock_list_gets_one_note():
    (note,) = Answerer(ONE_LIST, rules="||z.test^\n.glob.\n.a.test\n.b.test").feeds[0].latest.notes
    assert note.startswith("'.a.test': in an Adblock list")


def test_exceptions_and_badfilter_reach_across_lists():
    config = ONE_LIST + '[[blocklist]]\nsource = "more"\n[[blocklist]]\nsource = "mine"\naction = "allow"'
    rules = "||a.test^\n||b.test^\n/^c/\n||d.test^\n||e.test^$important\n/^f/"
    blocker = Answerer(config, rules=rules, more="||a.test^$badfilter\n@@||b.test^\n/^c/$badfilter", mine="/^[de]/")
    holds(blocker, "a.test passed; b.test passed; c.test passed; d.test passed; e.test sunk; f.test sunk")


def test_an_exact_rule_beats_a_suffix_which_beats_a_regex_rule():
    config = "".join(f'[[blocklist]]\nsource = "l{n}"\nipv4 = ["192.0.2.{n}"]\n' for n in range(3))
    blocker = Answerer(config, l0="/test/", l1="*.a.test", l2="a.test")
    holds(blocker, "b.test 192.0.2.0; x.a.test 192.0.2.1; a.test 192.0.2.2")


def test_a_rules_own_answer_yields_to_the_lists_mode_but_not_to_the_default():
    rules = "192.0.2.1 a.test\nlocal=/b.test/\nc.test"
    default = Answerer('[blocking]\nmode = "nodata"\n' + ONE_LIST, rules=rules)
    holds(default, "a.test 192.0.2.1; b.test NXDOMAIN; c.test NODATA")
    holds(Answerer(ONE_LIST + 'mode = "sinkhole"', rules=rules), "a.test 192.0.2.1; b.test sunk")
    holds(Answerer(ONE_LIST + 'mode = "nodata"', rules=rules), "a.test NODATA; b.test NODATA")


def test_a_family_falls_back_to_the_list_and_then_to_the_default():
    config = '[blocking]\nipv4 = ["192.0.2.4"]\nipv6 = ["2001:db8::4"]\n' + ONE_LIST + 'ipv4 = ["192.0.2.5"]'
    blocker = Answerer(config, rules="2001:db8::1 a.test\n192.0.2.1 b.test")
    holds(blocker, "a.test 192.0.2.5; a.test/AAAA 2001:db8::1; b.test 192.0.2.1; b.test/AAAA 2001:db8::4")


def test_more_address_sets_than_16_bits_can_number():
    addresses = [str(ipaddress.IPv4Address(0x0A000000 + number)) for number in range(70_001)]
    lines = (f"{addresses[number + step]} n{number}.test\n" for step in (0, 1) for number in range(70_000))
    blocker = Answerer(ONE_LIST, rules="".join(lines))
    for number in range(0, 70_000, 53):
        assert blocker.lookup(f"n{number}.test") == sorted(addresses[number : number + 2])


def database(path, script, journal="DELETE"):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.executescript(f"PRAGMA journal_mode = {journal}; {script}")
    return path.read_bytes()


TABLES = """
    CREATE TABLE Domain (Domain TEXT, IPv4 TEXT, IPv6 TEXT);
    INSERT INTO domain VALUES ('a.test', NULL, ''), ('B.Test.', '192.0.2.1', '2001:db8::1'), (NULL, NULL, NULL),
        ('bad.test', 'nonsense', NULL), ('localhost', NULL, NULL);
    CREATE TABLE domain_exact (domain); INSERT INTO domain_exact VALUES ('c.test');
    CREATE TABLE domain_ips (Domain, IPv4, IPv6);
    INSERT INTO domain_ips VALUES ('b.test', '192.0.2.2', NULL), ('d.test', NULL, '2001:db8::2');
    CREATE TABLE domain_exact_ips (Domain, IPv4, IPv6);
    INSERT INTO domain_exact_ips VALUES ('x.b.test', '192.0.2.3', NULL);
    CREATE TABLE other (name); INSERT INTO other VALUES ('e.test');
    CREATE VIEW block_hosts AS SELECT name AS Domain FROM other;
    CREATE TABLE block_exact (Domain); INSERT INTO block_exact VALUES ('f.test');
    CREATE TABLE block_wildcard (Domain); INSERT INTO block_wildcard VALUES ('g.test'), ('*.h.test');
    CREATE TABLE domain_regex (Pattern); INSERT INTO domain_regex VALUES ('^ad[0-9]'), ('(');
    CREATE TABLE block_regex (Pattern); INSERT INTO block_regex VALUES ('track$');
"""


@pytest.mark.parametrize(("journal", "saved"), [("DELETE", bytes), ("WAL", bytes), ("WAL", gzip.compress)])
def test_a_database(tmp_path, journal, saved):
    blocker = Answerer(ONE_LIST, rules=saved(database(tmp_path / "db", TABLES, journal)))
    holds(
        blocker,
        """x.a.test sunk; y.b.test 192.0.2.1 192.0.2.2; b.test/AAAA 2001:db8::1; c.test sunk; x.c.test passed
        d.test sunk; x.d.test/AAAA 2001:db8::2; x.b.test 192.0.2.3; e.test sunk; x.e.test passed; x.f.test passed
        x.g.test sunk; h.test sunk; ad1.x sunk; x.track sunk; bad.test passed""",
    )
    built = blocker.feeds[0].latest
    assert built.notes == ["table 'other' is not used"]
    places = [f"{skip.source}:{skip.line}" for skip in built.samples]
    assert places == ["rules:domain:3", "rules:domain:4", "rules:domain:5", "rules:domain_regex:2"]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("CREATE TABLE a (b)", "has no table such as domain"),
        ("CREATE TABLE domain (b)", "rules:domain: no such column"),
    ],
)
def test_a_database_of_another_kind_is_refused(tmp_path, script, message):
    assert message in Answerer(ONE_LIST, rules=database(tmp_path / "db", script)).feeds[0].failure


def test_the_forks_flags_leave_its_database_as_it_is(tmp_path):
    before = database(tmp_path / "db?", TABLES, "WAL")
    flags = ["--db-file", "db?", "--db-block-ipv4", "192.0.2.8,192.0.2.9", "--db-block-ipv6=2001:db8::9"]
    assert shardns("explain", "c.test", *flags, cwd=tmp_path).stdout.count("IN A 192.0.2.") == 2
    assert "IN AAAA 2001:db8::9" in shardns("explain", "c.test", "AAAA", *flags, cwd=tmp_path).stdout
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"db?": before}


def test_450_addresses_come_over_tcp_and_rotate(appliance):
    addresses = [f"10.0.{number // 256}.{number % 256}" for number in range(450)]
    appliance.write("rules", "".join(f"{address} a.test\n" for address in addresses))
    appliance.configure(ONE_LIST, workers=1)
    assert appliance.start().ask("a.test", use_edns=0).flags & dns.flags.TC
    answers = [[record.address for record in appliance.ask("a.test", tcp=True).answer[0]] for _ in range(3)]
    assert answers == [addresses[turn:] + addresses[:turn] for turn in range(3)]


def test_regex_rules_under_load(appliance):
    require("dnsperf", "dnsperf")
    appliance.write("rules", "/^n\\d*[02468]\\.test$/\n@@||n*00.test^\n")
    appliance.write("queries", "".join(f"n{number}.test A\n" for number in range(100, 20_100)))
    appliance.configure(ONE_LIST)
    appliance.start()
    with Dnsperf(appliance.port, appliance.directory / "queries", 60, "-n", "2", "-c", "32") as load:
        assert load.report().rcodes == {"NOERROR": 2 * 9800, "REFUSED": 2 * 10_200}
    assert sum(appliance.status()["results"].values()) == 40_000
    assert appliance.lookup("n1234560.test", tcp=True) == ["0.0.0.0"]
    assert appliance.report("explain", "n100.test")["matched"] == "@@||n*00.test^"


SYNTAX = [*"ab.^$|()*+?A", "\\.", "{0}", "{1,2}", "[ab]", "[^]a]", "(?i)", "(?:", "\\x61", "\\b", "\\Qa\\E", "{", "ab"]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(SYNTAX), max_size=6).map("".join))
def test_a_name_that_a_regex_matches_has_its_literals(regex):
    with contextlib.suppress(re2.error):
        compiled = re2.compile(regex.encode(), re2_options())
        for name in ("a", "b", "ab", "ba", "aa", "a.b", "b.a", "abb", "bab", "ab.ab", "a.a.b", "{"):
            if compiled.search(name.encode()):
                assert all(literal in f".{name}\0" for literal in required_literals(regex)), name


def test_ipset_lines_are_domains_for_a_set_and_no_rules_for_a_blocklist():
    lines = "ipset=/a.test/.b.test/vpn4,vpn6\nnftset=/c.test/4#inet#fw#v4, 6#inet#fw#v6 # note\nd.test\n192.0.2.1"
    config = f'{ONE_LIST}[[ipset]]\nbackend = "ipset"\nipv4 = "vpn"\nsources = ["domains"]'
    blocklist, domains = (feed.latest for feed in Answerer(config, rules=lines, domains=lines).feeds[:2])
    assert [(built.rules, [skip.line for skip in built.samples]) for built in (blocklist, domains)] == [
        (2, [1, 2]),
        (4, [4]),
    ]
    assert "[[ipset]]" in blocklist.samples[0].reason


@pytest.mark.parametrize("head", ["", "||z.test^\n"])
def test_stray_text_blocks_neither_many_names_nor_many_addresses(head):
    lines = [
        *("[Malware]x", '["error"]x', "^", ".*", "(a|e)", r"\.", r".*\w", '[{"message":"NotFound"}]x', "^ex|or|ne"),
        *("||203.0.113.66/1", "203.0.113.66/24", "0.0.0.0/0", "::/0", "||163.*^", "||1.", "127.0.0.1"),
    ]
    assert Answerer(ONE_LIST, rules=head + "\n".join(lines)).feeds[0].latest.rules == len(head.split())
    assert not check_regex(r"^[0-9]{3}\.", may_be_for_addresses=True).for_addresses
    assert check_regex(r"^1\.1\.1\.1$", may_be_for_addresses=True).for_addresses
