"""What a blocklist blocks, and how."""

import asyncio
from collections import Counter

import dns.edns
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from appliance.builder.offline import temporary_generation
from appliance.sources.domain_names import parse_name
from perf.rig.dnsperf import Dnsperf
from shm.blocklist.index import BlockIndex
from tests.rig.engine import Answerer, config_from
from tests.rig.machine import require

ONE_LIST = '[[blocklist]]\nsource = "rules"\n'
RULES = """\
# A comment
127.0.0.1 localhost
127.0.0.1 localhost.localdomain
255.255.255.255 broadcasthost
fe80::1%lo0 localhost
0.0.0.0 0.0.0.0
*.localhost
0.0.0.0 hosts.test second.test # a comment
::\tsix.test#a comment
Plain.Test.  # a comment
under_score.test
*.wild.test
bücher.test
cosmetic.test##.banner
||adblock.test^
two.test words.test
192.0.2.1
0.0.0.0 good.test bad..test
"""
BLOCKED = [
    "hosts",
    "second",
    "six",
    "plain",
    "under_score",
    "wild",
    "a.b.wild",
    "xn--bcher-kva",
    "good",
    "HOSTS",
    "adblock",
]
PASSED = ["a.hosts", "a.plain", "notwild", "cosmetic", "two", "words"]


def test_forms():
    blocker = Answerer(ONE_LIST, rules=RULES)
    assert [name for name in BLOCKED + PASSED if blocker.lookup(f"{name}.test") == ["0.0.0.0"]] == BLOCKED
    assert blocker.lookup("localhost") == blocker.lookup("a.localhost") == ["127.0.0.1"]
    for name in ("localhost.localdomain", "broadcasthost", "0.0.0.0", "test"):
        assert blocker.lookup(name) == "REFUSED"
    built = blocker.feeds[0].latest
    assert (built.rules, [skip.line for skip in built.samples]) == (10, [2, 3, 4, 5, 6, 7, 14, 16, 18])


@pytest.mark.parametrize(
    ("settings", "a", "aaaa", "other"),
    [
        ("", ["0.0.0.0"], ["::"], "NODATA"),
        ('ipv4 = ["192.0.2.1", "192.0.2.2"]\nipv6 = []', ["192.0.2.1", "192.0.2.2"], "NODATA", "NODATA"),
        *[(f'mode = "{mode.lower()}"', mode, mode, mode) for mode in ("NXDOMAIN", "NODATA", "REFUSED")],
    ],
)
@pytest.mark.parametrize("section", ["", "[blocking]\n"])
def test_modes(section, settings, a, aaaa, other):
    blocker = Answerer(ONE_LIST + section + settings, rules="*.ads.test")
    for rtype, expected in {"A": a, "AAAA": aaaa, "HTTPS": other, "MX": other, "ANY": other}.items():
        assert blocker.lookup("x.ads.test", rtype) == expected
        reply = blocker.ask("x.ads.test", rtype, use_edns=0)
        assert [option.code for option in reply.options] == [dns.edns.EDECode.BLOCKED]
        soa = [(str(rrset.name), rrset.ttl, rrset[0].minimum) for rrset in reply.authority]
        assert soa == ([("ads.test.", 60, 60)] if expected in ("NXDOMAIN", "NODATA") else [])


@pytest.mark.parametrize(("match", "expected"), [("auto", "abB"), ("exact", "ab"), ("subdomains", "aAbB")])
def test_match(match, expected):
    blocker = Answerer(ONE_LIST + f'match = "{match}"', rules="a.test\n*.b.test")
    names = {"a": "a.test", "A": "x.a.test", "b": "b.test", "B": "x.b.test"}
    assert "".join(key for key, name in names.items() if blocker.lookup(name) == ["0.0.0.0"]) == expected


def test_local_data_comes_first_and_strangers_get_no_block_answers():
    blocker = Answerer(ONE_LIST + '[hosts]\ninline = "192.0.2.1 own.test"', rules="*.test")
    assert blocker.lookup("own.test") == ["192.0.2.1"]
    assert blocker.lookup("other.test") == ["0.0.0.0"]
    assert blocker.lookup("other.test", client="203.0.113.9") == "REFUSED"
    assert +Counter(blocker.counter_block.results()) == {"local": 1, "blocked": 1, "refused": 1}


def test_a_regex_rule_for_every_name_spares_only_localhost():
    blocker = Answerer(ONE_LIST, rules="/^[a-z.]*$/")
    names = ["localhost", "localhost.localdomain", "localhost.localdomaim", "a.test"]
    assert [blocker.lookup(name) for name in names] == [["127.0.0.1"], "REFUSED", *2 * [["0.0.0.0"]]]


def test_regex_rules_whose_literals_begin_alike():
    blocker = Answerer(ONE_LIST, rules="/tracker[0-9]/\n@@/trackers[0-9]/\n/tracking[0-9]/\n||trackers1.test^")
    names = ["tracker1.test", "tracking1.test", "trackers1.test", "tracked.test", "a.track"]
    assert [name for name in names if blocker.lookup(name) != "REFUSED"] == names[:2]


def test_what_a_list_gives_to_a_firewall_set(tmp_path):
    async def covered():
        async with temporary_generation(config_from(ONE_LIST, tmp_path)) as (segment_dir, served, (feed, *_)):
            index, key = BlockIndex(segment_dir.directory / feed.latest.segment), served.manifest.hash_key
            return [name for name in names if index.covers(key, parse_name(name))]

    (tmp_path / "rules").write_text("exact.test\n*.wide.test\n@@||allowed.test^")
    names = ["exact.test", "wide.test", "a.wide.test", "a.exact.test", "allowed.test", "test"]
    assert asyncio.run(covered()) == names[:3]


def test_rules_deeper_than_a_depth_mask_is_wide():
    blocker = Answerer(ONE_LIST, rules=f"*.{70 * 'a.'}test\n{80 * 'b.'}test")
    blocked = {
        (label, n) for label in "ab" for n in range(60, 90) if blocker.lookup(f"{label}." * n + "test") != "REFUSED"
    }
    assert blocked == {("a", n) for n in range(70, 90)} | {("b", 80)}


rules = st.lists(st.tuples(st.booleans(), st.text("ab", min_size=1, max_size=3)), max_size=5)


@settings(max_examples=100)
@given(st.lists(st.tuples(st.booleans(), rules), max_size=4))
def test_precedence_against_a_model(lists):
    config, files = "", {}
    for number, (allow, entries) in enumerate(lists):
        action = "allow" if allow else "block"
        config += f'[[blocklist]]\nsource = "l{number}"\naction = "{action}"\nipv4 = ["192.0.2.{number}"]\n'
        files[f"l{number}"] = "".join(f"{'*.' * suffix}{'.'.join(name)}\n" for suffix, name in entries)
    blocker = Answerer(config, **files)
    for name in (bin(number)[3:].translate({48: "a", 49: "b"}) for number in range(2, 32)):
        matches = [
            (allow, not suffix, len(rule), -number)
            for number, (allow, entries) in enumerate(lists)
            for suffix, rule in entries
            if name == rule or (suffix and name.endswith(rule))
        ]
        expected = [f"192.0.2.{-max(matches)[3]}"] if matches and not max(matches)[0] else "REFUSED"
        assert blocker.lookup(".".join(name)) == expected


def test_under_dnsperf(appliance):
    require("dnsperf", "dnsperf")
    appliance.write("rules", "".join(f"0.0.0.0 n{number}.test\n" for number in range(0, 100_000, 2)))
    appliance.write("queries", "".join(f"n{number}.test A\n" for number in range(100_000)))
    appliance.configure(ONE_LIST)
    appliance.start()
    with Dnsperf(appliance.port, appliance.directory / "queries", 60, "-n", "1", "-c", "32") as load:
        assert load.report().rcodes == {"NOERROR": 50_000, "REFUSED": 50_000}
    status = appliance.status()
    assert (status["results"]["blocked"], status["results"]["refused"]) == (50_000, 50_000)
    assert all(worker["queries"] for worker in status["workers"])
