"""Hosts files as machines really have them, with a line or two that mean nothing."""

import pytest

from appliance.sources.hosts import MAX_BAD_LINES, parse_hosts, read_hosts
from appliance.sources.text import Document, SourceError
from tests.rig.machine import eventually

REAL = "127.0.0.1 localhost\n127.0.1.1\n192.0.2.1 a.test bad!name b.test\n"
ONE = ["192.0.2.1"]


def source_of(appliance):
    return appliance.status()["sources"][0]


def test_a_start_serves_the_good_lines_and_only_a_new_bad_line_holds_up_an_edit(appliance):
    appliance.write("hosts", REAL)
    appliance.configure('[hosts]\nsources = ["hosts"]')
    assert "hosts:2: 127.0.1.1 has no name" in appliance.run("check").stderr
    assert (appliance.start().lookup("a.test"), appliance.lookup("b.test")) == (ONE, ONE)
    assert "hosts:2: 127.0.1.1 has no name after it; the rest is served" in appliance.log
    assert [skip["line"] for skip in source_of(appliance)["skipped_lines"]] == [2, 3]
    appliance.stop()
    appliance.start()

    appliance.write("hosts", "192.0.2.1 c.test\n" + REAL.replace(" ", "\t"))
    eventually(lambda: appliance.all_answer("c.test", ONE))
    assert appliance.report("check")["sources"][0]["skipped"] == 2
    appliance.report("reload")

    appliance.write("hosts", REAL + "192.0.2.1 d.test\n192.0.2.300 c.test\n")
    for command in ("check", "reload"):
        assert "hosts:5: '192.0.2.300' is not an IP address" in appliance.run(command).stderr
    assert (appliance.lookup("c.test"), appliance.lookup("d.test")) == (ONE, "REFUSED")
    appliance.report("reload", "--accept", "hosts")
    assert (appliance.lookup("c.test"), appliance.lookup("d.test")) == ("REFUSED", ONE)
    appliance.write("hosts", REAL + "again\n")
    assert "hosts:4: 'again'" in appliance.run("reload").stderr


def test_keys_in_the_store_are_treated_alike(appliance, etcd):
    etcd.put("/hosts/a", REAL)
    appliance.configure(etcd.section + '[hosts]\nsources = ["store:/hosts/"]')
    assert appliance.start().lookup("a.test") == ONE
    appliance.run("store", "put", "/hosts/b", "-", input="192.0.2.1 other.test").check_returncode()
    appliance.run("store", "put", "/hosts/a", "-", input=REAL + "192.0.2.1 c.test").check_returncode()
    assert appliance.lookup("c.test") == ONE
    assert "-:4: 'oops'" in appliance.run("store", "put", "/hosts/a", "-", input=REAL + "oops").stderr
    etcd.put("/hosts/a", REAL + "oops\n192.0.2.1 d.test")
    eventually(lambda: source_of(appliance)["error"])
    appliance.report("reload", "--accept", "store:/hosts/")
    assert [appliance.lookup(f"{name}.test") for name in ("c", "d", "other")] == ["REFUSED", ONE, ONE]


def test_a_file_that_a_reload_adds_must_be_clean(appliance):
    appliance.serve_hosts("")
    appliance.write("more", REAL)
    appliance.configure('[hosts]\nsources = ["hosts", "more"]')
    assert "not reloaded: more:2:" in appliance.run("reload").stderr


def test_too_many_bad_lines_refuse_even_a_first_version():
    def parse(bad):
        return parse_hosts(Document("hosts", data=b"::1 a.test\n" + bad * b"oops\n"), tolerated=None)

    assert len(parse(MAX_BAD_LINES).skipped) == MAX_BAD_LINES
    with pytest.raises(SourceError, match=r"hosts:2: .* more than the limit of 1,000 lines are bad"):
        parse(MAX_BAD_LINES + 1)


@pytest.mark.parametrize(
    ("comment", "is_named"),
    [
        *((each, True) for each in ("etcdhosts weight=3", "+etcdhost ttl=5", "+ etcdhosts hc=tcp:80", "Weight=3")),
        *((each, True) for each in ("+etcdhosts: weight=3", "the balancer +etcdhosts weight=3")),
        *((each, False) for each in ("added by etcdhosts", "see http://wiki.test/?ttl=5", "+etcdhosts weight=1")),
    ],
)
def test_options_without_their_mark_are_named(comment, is_named):
    (host,), skipped = read_hosts(Document("hosts", data=f"192.0.2.1 a.test # {comment}".encode()))
    assert host.options.weight == 1
    assert [(skip.line, "# +etcdhosts" in skip.reason) for skip in skipped] == [(1, True)] * is_named


def test_check_names_unmarked_options_of_inline_hosts_and_explain_reads_as_a_start_does(appliance):
    appliance.configure('[hosts]\ninline = "192.0.2.1 a.test # etcdhosts weight=3"')
    assert [warning[:14] for warning in appliance.report("check")["warnings"]] == ["hosts.inline:1"]
    appliance.write("hosts", REAL)
    assert appliance.report("explain", "b.test", "--hosts", appliance.directory / "hosts")["rcode"] == "NOERROR"


def test_an_address_past_the_limit_is_refused_each_time():
    text = "".join(f"10.0.{number >> 8}.{number & 255} a.test\n" for number in range(2000))
    text += "10.9.9.9 a.test\n10.9.9.9 a.test # +etcdhosts ttl=5\n10.0.0.0 a.test\n10.0.0.1 a.test"
    parsed = parse_hosts(Document("hosts", data=text.encode()), tolerated=None)
    assert [skip.line for skip in parsed.skipped] == [2001, 2002]
