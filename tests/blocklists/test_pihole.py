"""Pi-hole's database and regex filters."""

import pytest

from tests.blocklists.test_list_formats import ONE_LIST, holds
from tests.rig.engine import Answerer
from tests.rig.gravity import ALLOW, DENY, REGEX_ALLOW, REGEX_DENY, gravity_db

LISTS = [
    ("gravity", ["a.test", "||b.test^", "Ok.test", "anti.test", "bad..test", None, "||zip^"], True, [0, 1]),
    ("gravity", ["disabled.test"], False, [0]),
    ("gravity", ["kids.test"], True, [1, 2]),
    ("gravity", ["nobody.test"], True, []),
    ("antigravity", ["anti.test", "@@||c.b.test^", "denied.test", "both.test"], True, [0]),
]
ENTRIES = [
    (ALLOW, "ok.test", True, [0]),
    (ALLOW, "a.test", False, [0]),
    (DENY, "denied.test", True, [0]),
    (DENY, "off.test", False, [0]),
    (DENY, "both.test", True, [0]),
    (REGEX_ALLOW, "^bot", True, [0]),
    (REGEX_DENY, r"(\.|^)wild\.test$", True, [0]),
    (REGEX_DENY, r"^ad[0-9]+\.", True, [0]),
    (REGEX_DENY, "(", True, [0]),
    (REGEX_DENY, "game", True, [1]),
]


def test_the_default_groups_enabled_rules():
    blocker = Answerer(ONE_LIST, rules=gravity_db(LISTS, ENTRIES))
    holds(
        blocker,
        """a.test sunk; x.a.test passed; x.b.test sunk; x.zip sunk; ok.test passed; anti.test passed; x.c.b.test passed
        denied.test sunk; both.test passed; x.wild.test sunk; ad1.test sunk; disabled.test passed; off.test passed
        kids.test passed; nobody.test passed; game.test passed""",
    )
    built = blocker.feeds[0].latest
    places = [f"{skip.source}:{skip.line}" for skip in built.samples]
    assert places == ["rules:gravity:5", "rules:gravity:6", "rules:domainlist:9"]
    assert "pihole_group" in built.notes[0]


def test_another_groups_rules_are_another_list():
    config = f'{ONE_LIST}{ONE_LIST}name = "kids"\npihole_group = "kids"\neveryone = false\n'
    config += '[[group]]\nname = "kids"\nclients = ["127.0.0.2"]\nblocklists = ["kids"]'
    blocker = Answerer(config, rules=gravity_db(LISTS, ENTRIES))
    holds(blocker, "kids.test/A/127.0.0.2 sunk; game.x/A/127.0.0.2 sunk; ok.test/A/127.0.0.2 sunk; kids.test passed")


@pytest.mark.parametrize(
    ("group", "content", "message"),
    [
        ("Guests", gravity_db(LISTS), "'Guests' is disabled"),
        ("Nobody", gravity_db(LISTS), "has no group 'Nobody'"),
        ("Kids", "a.test", "is not Pi-hole's gravity.db"),
    ],
    ids=["disabled", "unknown", "text"],
)
def test_a_group_without_rules_is_named(group, content, message):
    feed = Answerer(f'{ONE_LIST}pihole_group = "{group}"', rules=content).feeds[0]
    assert message in (feed.failure or feed.latest.notes[0])


def test_a_denied_name_can_be_allowed_here_where_pihole_has_no_allow_lists():
    rules = gravity_db(LISTS[:1], ENTRIES, "DROP TABLE antigravity")
    blocker = Answerer(f'{ONE_LIST}[[blocklist]]\nsource = "mine"\naction = "allow"', rules=rules, mine="denied.test")
    holds(blocker, "denied.test passed; a.test sunk; both.test passed")


@pytest.mark.parametrize("form", ["auto", "regex"])
def test_regex_filters(form):
    rules = r"""# A comment
        ^ad([sxv]?[0-9]*)[_.-]([^.[:space:]]+\.){1,}
        (^|\.)wild\.test$
        ^exact\.test$ # a comment
        .*tracker(?#note).*
        \<word\>\.
        ^typed\.;querytype=AAAA,mx
        ^untyped\.;querytype=!A
        ^own\.;reply=192.0.2.1;reply=2001:db8::1
        ^gone\.test$;reply=NXDOMAIN
        \.(test|localhost)$;invert;querytype=TXT
        ^(.)\1
        (fuzzy){~1}\.
        ^a\.;reply=LATER
    """
    blocker = Answerer(f'{ONE_LIST}format = "{form}"', rules=rules)
    assert [skip.line for skip in blocker.feeds[0].latest.samples] == [12, 13, 14]
    holds(
        blocker,
        """ads1.x.test sunk; adobe.test passed; a.wild.test sunk; exact.test sunk; x.exact.test passed
        atracker.test sunk; a-word.test sunk; aword.test passed; typed.test passed; typed.test/MX NODATA
        untyped.test passed; untyped.test/AAAA ::; own.test 192.0.2.1; own.test/AAAA 2001:db8::1; gone.test NXDOMAIN
        a.test/TXT passed; a.example/TXT NODATA; a.example passed""",
    )


def test_a_bare_word_is_a_regex_only_if_the_format_says_so():
    holds(Answerer(ONE_LIST + 'format = "regex"', rules="track.er"), "a.trackser.test sunk")
    holds(Answerer(ONE_LIST, rules="track.er\n(c) nobody"), "a.trackser.test passed; track.er sunk; c.test passed")


def test_an_allow_entry_wins_over_another_groups_list():
    entries = [(DENY, "a.test", True, [0]), (ALLOW, "a.test", True, [1])]
    holds(Answerer(f'{ONE_LIST}{ONE_LIST}pihole_group = "Kids"', rules=gravity_db(LISTS, entries)), "a.test passed")


def test_a_comment_need_not_be_utf8():
    holds(Answerer(ONE_LIST, rules=b"^ad[0-9]\\. # caf\xe9\n"), "ad1.test sunk")
