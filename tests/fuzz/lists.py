"""Fuzzes blocklists. Each input is parsed in one format and indexed, and the index is opened as a worker would."""

import contextlib
import re
import sqlite3
from pathlib import Path
from unittest import mock

from appliance.sources.lists import formats
from appliance.sources.lists.rules import Rules
from appliance.sources.lists.scan import scan_common_lines
from appliance.sources.text import Document, SourceError
from shm.blocklist.index import BlockIndex
from shm.blocklist.writer import BlockIndexWriter
from tests.fuzz.fences import fenced
from tests.rig.gravity import gravity_db
from workers.answering.regex_matcher import RegexSet

_KEY = bytes(range(16))
_PATH = Path("index")


def _index(data, form):
    """Parse a list and write its index to _PATH. Return its rules, or None if the list is refused."""
    _PATH.unlink(missing_ok=True)
    with BlockIndexWriter(_PATH, _KEY) as writer, contextlib.suppress(SourceError):
        rules = Rules(writer, "auto")
        formats.read_list(Document("list", data=data, max_bytes=2**17), form, rules, Path(), lambda _: None)
        writer.finish(rules.regex_rules)
        return rules
    return None


def _check_list(data, form):
    if not (rules := _index(data, form)):
        return
    for skip in rules.samples:
        assert "\n" not in skip.reason
        skip.reason.encode()  # must not raise, since the manifest stores the reason as UTF-8
    regex_rules = BlockIndex(_PATH).regex_rules
    assert set(regex_rules) == set(rules.regex_rules)
    compiled = RegexSet(regex_rules)
    for name in _names_like(regex_rules):
        for number in compiled.matching(name):
            assert regex_rules[number].literal in b".%b\0" % name, f"the fast path would let {name} past"


def _names_like(regex_rules):
    """Yield names that are likely to match a regex rule: its own letters, and those letters with one left out."""
    for regex_rule in regex_rules[:3]:
        name = re.sub(rb"[^a-z0-9._-]", b"", regex_rule.regex.encode().lower())[:24]
        yield from (name[:at] + name[at + 1 :] for at in range(len(name) + 1))


class _TextList:
    max_size = 400

    def check(self, data):
        _check_list(data, self.form)


class Plain(_TextList):
    form = "hosts"
    seeds = (
        b"0.0.0.0 ads.test\n127.0.0.1\tlocalhost\n# a note\n*.b.test\nC.test. # a note\n",
        "192.0.2.1 a.test b.test\n2001:db8::1 a.test\nfe80::1%lo0 x.test\nbücher.test\n".encode(),
    )
    words = (b"0.0.0.0 ", b"127.0.0.1 ", b"*.", b"::", b"xn--", b"\xef\xbb\xbf", "。".encode(), 63 * b"a" + b".")


class Adblock(_TextList):
    form = "adblock"
    seeds = (
        b"[Adblock Plus]\n! a note\n||ads.test^\n@@|fine.test|\na.test##.banner\n||b.test^$important,badfilter\n",
        b"||ad*.test^$dnstype=A|~TYPE65,denyallow=x.test|y.test\n://c.test^\n.banner.\n",
        b"/^ads?[0-9]{1,2}\\.(a|b)+\\.test$/\n",
        b"||a.test^$dnsrewrite=NOERROR;A;192.0.2.1\n/^b/$dnsrewrite=c.test,client=10.0.0.0/8|~'a\\,b'\n@@a$dnsrewrite\n",
        b"||192.0.2.1^\n://[2001:db8::]/32^\n||10.1.\n1.*.3\n/^10\\.\\d+/\n||192.0.2.2^$dnstype=A\n",
        b"/^banners?\\.test$/\n/(?i)tr[[:alpha:]]*ck\\b.er{0,}/\n",
    )
    words = (b"||", b"@@", b"$dnstype=", b"$denyallow=", b"$important", b"(?:", b"(?s)", b"{0}", b"\\Q", b"[^", b"\\.")
    words += (b"$dnsrewrite=", b"$client=", b";CNAME;", b"::ffff:")


class Dnsmasq(_TextList):
    form = "dnsmasq"
    seeds = (
        b"address=/ads.test/#\naddress=/a.test/*.b.test/192.0.2.1 # a note\n--local=/.c.test/\n",
        b"server=/d.test/127.0.0.1#53\nserver=/e.test/::\naddress=/f.test/0.0.0.0\n",
    )
    words = (b"address=/", b"server=/", b"local=/", b"#53", b"::1", b"%")


class Unbound(_TextList):
    form = "unbound"
    seeds = (
        b'server:\nlocal-zone: "ads.test" redirect\nlocal-data: "ads.test. 60 IN A 192.0.2.1" # a note\n',
        b"server: local-zone: a.test always_nxdomain\nlocal-data: 'b.test AAAA ::'\n",
    )
    words = (b"local-zone:", b"local-data:", b"always_transparent", b"always_nodata", b"refuse", b" AAAA ", b" IN ")


class Rpz(_TextList):
    form = "rpz"
    seeds = (
        b"$TTL 60\n$ORIGIN rpz.\n@ SOA a. b. (1 2 ; a note\n 3 4 5)\n NS a.\nads.test CNAME .\n*.a.test CNAME *.\n",
        b"b.test 60 IN A 192.0.2.1\n AAAA ::1\nc.test CNAME rpz-passthru.\n32.1.2.0.192.rpz-ip CNAME rpz-drop.\n",
    )
    words = (b"$ORIGIN ", b" SOA ", b" CNAME ", b" IN ", b" A ", b"rpz-passthru.", b".rpz-nsip", b".zz.", 32 * b" a")


class PiholeRegex(_TextList):
    form = "regex"
    seeds = (b"(\\.|^)a\\.test$;reply=NXDOMAIN\n^ads?[0-9]\\.;querytype=!A,MX;reply=::1\n\\<b(?#c);invert # d\n",)
    words = (b";querytype=", b";reply=", b";invert", b"{~1}", b"[[:digit:]]")


class AnyFormat(_TextList):
    form = "auto"
    seeds = tuple(seed for each in (Plain, Adblock, Dnsmasq, Unbound, Rpz, PiholeRegex) for seed in each.seeds)
    words = (b"<html", *(word for each in (Plain, Adblock, Dnsmasq, Unbound, Rpz, PiholeRegex) for word in each.words))


class Sqlite:
    """Fuzzes the rows of a database, since SQLite itself parses the file.

    Each line of an input is a row: one byte that chooses the table, and then cells separated by tabs.
    """

    seeds = (b"0ads.test\t192.0.2.1, 192.0.2.2\t::1\n0*.b.test\n1c.test\t\t\n", b"2^ads?\\.[a-c]+$\n1 D.test.\n")
    words, max_size = (*Plain.words, b"\n0", b"\n1", b"\n2", b"(?i)"), 400

    _TABLES = ("domain", "domain_exact", "domain_regex")

    def check(self, data):
        with contextlib.closing(sqlite3.connect(":memory:")) as database:
            for table in self._TABLES:
                database.execute(f"CREATE TABLE {table} ({'pattern' if 'regex' in table else 'domain'}, ipv4, ipv6)")
            for line in filter(None, data.split(b"\n")):
                cells = [*line[1:].split(b"\t"), None, None][:3]
                database.execute(f"INSERT INTO {self._TABLES[line[0] % 3]} VALUES (?, ?, ?)", cells)
            database.commit()
            _check_list(database.serialize(), "sqlite")


class Gravity:
    """Fuzzes the rows of Pi-hole's database. Each line is a row, whose first byte chooses the table or the type."""

    seeds = (b"0a.test\n1b.test\n2^c\\.\n3(\\.|^)d$\n4e.test\n4||f.test^\n5@@||g.test^\n",)
    words, max_size = PiholeRegex.words, 400

    def check(self, data):
        rows = [(line[0] % 48 % 6, line[1:]) for line in data.split(b"\n") if line]
        lists = [("gravity" if kind == 4 else "antigravity", [text], True, [0]) for kind, text in rows if kind > 3]
        _check_list(gravity_db(lists, [(*row, True, [0]) for row in rows if row[0] <= 3]), "sqlite")


class Scanner:
    """Checks that a list gives the same index with and without the compiled scanner.

    The first byte of an input chooses the format.
    """

    seeds = (
        b"\0ads.test\n*.A.test\n||b.test^\naddress=/c.test/#\naddress=/d.test/0.0.0.0\n# a note\n",
        b"\x010.0.0.0 a.test\n127.0.0.1 *.b.test\n127.0.0.1\tc_-.local\n",
        *(
            form + b".a.test\n.b.test.\n0.0.0.0 .c.test\n127.0.0.1 d.test\n"
            for form in (b"\0", b"\0@@e\n", b"\1", b"\2")
        ),
        b"\0"
        + b"192.0.2.1 a.test\n2001:db8::1\t*.a.test\n::1 b.test\naddress=/c.test/192.0.2.1\naddress=/d.test/::1\n",
        b"\2||" + 3 * (63 * b"a" + b".") + 59 * b"b" + b"^\n",
    )
    words, max_size = (*Plain.words, b"||", b"address=/", b"/#", b".localhost", b".localdomain"), 400

    _FORMS = ("auto", "hosts", "adblock", "dnsmasq")

    def check(self, data):
        if data:
            form = self._FORMS[data[0] % 4]
            assert self._read(data[1:], form, _scan_each) == self._read(data[1:], form, _scan_none)

    def _read(self, data, form, scan):
        with mock.patch.object(formats, "scan_common_lines", scan):
            rules = _index(data, form)
        return rules and (_PATH.read_bytes(), rules.samples)


def _scan_each(chunk, first, index, *settings):
    """Give the compiled scanner one line at a time.

    Names then reach the index in the same order as without the scanner, and a read past the end of a line is a read
    past the end of its buffer.
    """
    for number, line in _scan_none(chunk, first):
        yield from scan_common_lines(fenced(line), number, index, *settings)


def _scan_none(chunk, first, *_):
    return enumerate(chunk.split(b"\n"), first)
