"""What the `convert` command prints, and what it refuses."""

import json
import tomllib

import pytest

from tests.migrating.converting import write
from tests.rig.appliance import shardns


def test_the_result_is_printed_and_the_notes_name_their_files():
    write({"file": "no-resolv\nport=5353\nconf-file=more\n", "more": "\nfilter-AAAA\n"})
    result = shardns("convert", "dnsmasq", "file")
    assert (result.returncode, tomllib.loads(result.stdout)["server"]["listen"]) == (0, ["[::]:5353"])
    assert "shardns: more:2: filter-aaaa is not carried over: " in result.stderr


def test_many_notes_of_one_kind_are_printed_in_short():
    write({"file": 20 * "dhcp-host=a\n"})
    printed = [line for line in shardns("convert", "dnsmasq", "file").stderr.splitlines() if "dhcp-host" in line]
    assert len(printed) == 5
    assert printed[-1].endswith("(and 15 more like it, which --json lists)")
    listed = json.loads(shardns("convert", "dnsmasq", "file", "--json").stdout)["left_out"]
    assert [note["line"] for note in listed if "dhcp-host" in note["reason"]] == list(range(1, 21))


@pytest.mark.parametrize(
    ("line", "message", "printed"),
    [
        (b"server=127.0.0.2", "this appliance itself; the result needs editing", True),
        (b"addn-hosts=/srv/h\xe4", "save the file as UTF-8", False),
    ],
)
def test_a_result_that_cannot_be_served_is_a_failure(tmp_path, line, message, printed):
    (tmp_path / "file").write_bytes(line)
    result = shardns("convert", "dnsmasq", "file")
    assert (result.returncode, message in result.stderr, "[server]" in result.stdout) == (1, True, printed)


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("dnsmasq", ". {\n log\n}\n", "file:1: dnsmasq has no blocks in braces; if this is a Corefile"),
        ("dnsmasq", "server:\n  interface: ::1\n", "file: it has no dnsmasq option"),
        ("dnsmasq", "192.0.2.1 a.test\n", "file: it has no dnsmasq option"),
        ("corefile", "no-resolv\nserver=127.0.0.2\n", "use shardns convert dnsmasq"),
        ("corefile", "http {\n  sendfile on;\n}\n", "file: it has no directive that shardns converts"),
    ],
    ids=["corefile", "unbound", "hosts", "dnsmasq", "nginx"],
)
def test_a_file_of_another_kind_is_refused(tmp_path, kind, text, message):
    (tmp_path / "file").write_text(text)
    result = shardns("convert", kind, "file", cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert message in result.stderr
