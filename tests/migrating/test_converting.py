"""Converting other servers' configurations."""

import tomllib

import pytest

from tests.rig.appliance import shardns


def convert(tmp_path, kind, text):
    (tmp_path / "file").write_text(text)
    result = shardns("convert", kind, "file", cwd=tmp_path)
    return tomllib.loads(result.stdout), [line.split()[1:3] for line in result.stderr.splitlines()]


DNSMASQ = """\
# A comment
port=5353
listen-address=127.0.0.1,::1
no-hosts
addn-hosts=/srv/hosts
cache-size=10000
server=127.0.0.2#5300  # a note
server=/corp.test/other.test/127.0.0.3
server=/open.corp.test/#
local=/lan/
server=/vpn.lan/::2
address=/ads.test/#
address=/*.dev.test/127.0.0.4
ipset=/a.test/b.test/vpn,vpn6
nftset=/c.test/4#inet#fw4#four,6#inet#fw4#six
dhcp-range=10.0.0.1,10.0.0.9
server=127.0.0.5@eth0
"""


def test_dnsmasq(tmp_path):
    config, left_out = convert(tmp_path, "dnsmasq", DNSMASQ)
    assert config == {
        "server": {"listen": ["127.0.0.1:5353", "[::1]:5353"]},
        "hosts": {
            "sources": ["/srv/hosts"],
            "inline": "0.0.0.0 ads.test *.ads.test\n:: ads.test *.ads.test\n127.0.0.4 *.dev.test\n",
        },
        "cache": {"size": "2000kB"},
        "forward": {
            "upstreams": ["127.0.0.2:5300"],
            "rule": [
                {"domains": ["corp.test", "other.test"], "upstreams": ["127.0.0.3:53"]},
                {"domains": ["open.corp.test"], "upstreams": ["127.0.0.2:5300"]},
                {"domains": ["vpn.lan"], "upstreams": ["[::2]:53"]},
            ],
        },
        "zone": [{"name": "lan"}, {"name": "vpn.lan", "fallthrough": True}],
        "ipset": [
            {"backend": "ipset", "ipv4": "vpn", "domains": ["a.test", "b.test"]},
            {"backend": "ipset", "ipv6": "vpn6", "domains": ["a.test", "b.test"]},
            {"backend": "nftables", "table": "inet fw4", "ipv4": "four", "domains": ["c.test"]},
            {"backend": "nftables", "table": "inet fw4", "ipv6": "six", "domains": ["c.test"]},
        ],
    }
    assert [word for _, word in left_out] == ["the", "the", "the", "dhcp-range", "server"]
    assert [line for line, _ in left_out[1:]] == ["file:14:", "file:14:", "file:16:", "file:17:"]


@pytest.mark.parametrize(
    ("line", "message", "printed"),
    [
        (b"local=/lan/", "the privacy of lan is not carried over", True),
        (b"server=127.0.0.2", "this appliance itself; the result needs editing", True),
        (b"addn-hosts=", "addn-hosts is not carried over", True),
        (b"addn-hosts=/srv/h\xe4", "save the file as UTF-8", False),
    ],
)
def test_what_needs_a_look_is_named(appliance, line, message, printed):
    (appliance.directory / "dnsmasq.conf").write_bytes(line)
    appliance.configure()
    result = appliance.run("convert", "dnsmasq", str(appliance.directory / "dnsmasq.conf"))
    assert (message in result.stderr, "[server]" in result.stdout) == (True, printed), result.stderr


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


@pytest.mark.parametrize("text", ["#port=5353\n", "domain-needed\ndhcp-range=192.0.2.9,192.0.2.99\n"])
def test_dnsmasqs_defaults_are_converted(tmp_path, text):
    assert convert(tmp_path, "dnsmasq", text)[0]["hosts"] == {"sources": ["/etc/hosts"]}


def test_an_option_without_its_equals_sign_is_named_without_its_value(tmp_path):
    (tmp_path / "file").write_text("no-hosts\ntxt-record a.test,hunter2\n")
    assert "file:2: txt-record is not carried over" in shardns("convert", "dnsmasq", "file", cwd=tmp_path).stderr
