"""Converting dnsmasq's files. Whether the answers then agree is for test_against_dnsmasq.py."""

import re
from pathlib import Path

import pytest

from appliance.sources.text import SourceError
from tests.migrating.converting import convert, has_note, write
from tests.rig.machine import require, run

PRIVATE = ["127.0.0.0/8", "10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "::1/128", "fc00::/7", "fe80::/10"]

DNSMASQ = """\
# A comment
port=5353
listen-address=127.0.0.1,::1
no-hosts
no-resolv
addn-hosts=/srv/hosts
cache-size=10000
server=127.0.0.2#5300  # a note
server=/corp.test/other.test/127.0.0.3
server = /open.corp.test/#
local=/lan/
address=/ads.test/#
address=/*.dev.corp.test/127.0.0.4
host-record=nas.lan,192.168.1.5,30
txt-record=lan,"a, b # c",d
ipset=/a.test/b.test/vpn,vpn6
nftset=/c.test/4#inet#fw4#four,6#inet#fw4#six
"""


def test_a_whole_file():
    assert convert("dnsmasq", DNSMASQ)[0] == {
        "server": {"listen": ["127.0.0.1:5353", "[::1]:5353"]},
        "hosts": {
            "sources": ["/srv/hosts"],
            "ttl": 0,
            "other_types": "forward",
            "ptr": "first",
            "records": 'nas.lan. 30 A 192.168.1.5\nlan. TXT "a, b # c" "d"\n'
            "5.1.168.192.in-addr.arpa. 30 PTR nas.lan.\n",
        },
        "cache": {"size": "2000kB", "max_ttl": 604800, "stale_ttl": 0},
        "forward": {
            "upstreams": ["127.0.0.2:5300"],
            "private_names": "always",
            "rule": [
                {"domains": ["corp.test", "other.test"], "upstreams": ["127.0.0.3:53"]},
                {"domains": ["open.corp.test"]},
                {"domains": ["lan"], "upstreams": []},
                {"domains": ["ads.test"], "addresses": ["0.0.0.0", "::"]},
                {"domains": ["*.dev.corp.test"], "addresses": ["127.0.0.4"], "upstreams": ["127.0.0.3:53"]},
            ],
        },
        "ipset": [
            {"backend": "ipset", "ipv4": "vpn", "domains": ["a.test", "b.test"]},
            {"backend": "ipset", "ipv6": "vpn6", "domains": ["a.test", "b.test"]},
            {"backend": "nftables", "table": "inet fw4", "ipv4": "four", "domains": ["c.test"]},
            {"backend": "nftables", "table": "inet fw4", "ipv6": "six", "domains": ["c.test"]},
        ],
    }


@pytest.mark.parametrize("text", ["#port=5353\n", "dhcp-range=192.0.2.9,192.0.2.99\n"])
def test_the_defaults_come_from_the_machine(text):
    write({"etc/resolv.conf": "nameserver 127.0.0.53\nnameserver 192.168.1.1\nnameserver 192.0.2.53\n"})
    config, notes = convert("dnsmasq", text)
    assert config["hosts"]["sources"] == ["/etc/hosts"]
    assert config["forward"]["upstreams"] == ["192.0.2.53:53"]  # the other two are this machine
    assert has_note(notes, "file:0", "changes to it are not followed")


def test_another_resolv_conf_gives_servers_and_the_domain():
    write({"resolv": "search corp.test other.test\nnameserver 192.0.2.53\n"})
    config, _ = convert("dnsmasq", "resolv-file=resolv\ndomain=#\nexpand-hosts\nserver=192.0.2.54")
    assert config["forward"]["upstreams"] == ["192.0.2.54:53", "192.0.2.53:53"]
    assert config["hosts"]["domain"] == "corp.test"


def test_a_domain_for_a_range_expands_hosts_if_there_is_no_other():
    config, notes = convert("dnsmasq", "expand-hosts\ndomain=lan,192.168.1.0/24,local")
    assert config["hosts"]["domain"] == "lan"
    assert config["forward"]["rule"] == [{"domains": ["lan", "1.168.192.in-addr.arpa"], "upstreams": []}]
    assert has_note(notes, "file:2", "whatever its address")


def test_hosts_files_are_in_the_order_in_which_dnsmasq_reads_them(tmp_path):
    write(dict.fromkeys(["one", "two", "folder/b", "folder/a", "folder/.hidden", "folder/a~", "watched/c"], ""))
    config, _ = convert("dnsmasq", "no-hosts\nhostsdir=watched\naddn-hosts=one\naddn-hosts=folder\naddn-hosts=two")
    names = ["two", "one", "folder/a", "folder/b", "watched/c"]
    assert config["hosts"]["sources"] == [f"{tmp_path}/{name}" for name in names]


@pytest.mark.parametrize(
    ("text", "hosts", "trusted"),
    [
        ("", ["[::]"], [*PRIVATE, "2001:db8:1::/64", "203.0.113.0/30"]),
        ("listen-address=127.0.0.1\nlocal-service", ["127.0.0.1"], None),
        ("listen-address=10.0.0.1\nexcept-interface=eth1", ["10.0.0.1"], ["0.0.0.0/0", "::/0"]),
        ("listen-address=0.0.0.0,10.0.0.1", ["0.0.0.0"], [*PRIVATE, "2001:db8:1::/64", "203.0.113.0/30"]),
        ("interface=eth1\nlisten-address=10.9.9.9", ["10.9.9.9", "10.0.0.1", "127.0.0.1", "[::1]"], None),
        (
            "interface=eth*\nexcept-interface=lo,eth1",
            ["192.168.1.1", "[2001:db8:1::1]", "[fe80::1%eth0]"],
            [*PRIVATE, "2001:db8:1::/64"],
        ),
        ("except-interface=wan\nexcept-interface=eth0", ["10.0.0.1", "127.0.0.1", "[::1]"], None),
        ("interface=down", ["127.0.0.1", "[::1]"], None),
        ("local-service=host", ["127.0.0.1", "[::1]"], None),
        (
            "local-service",
            ["[::]"],
            [
                "127.0.0.0/8",
                "::1/128",
                "192.168.1.0/24",
                "2001:db8:1::/64",
                "fe80::/64",
                "10.0.0.0/24",
                "203.0.113.0/30",
            ],
        ),
    ],
)
def test_whom_dnsmasq_would_have_answered(text, hosts, trusted):
    server = convert("dnsmasq", text)[0]["server"]
    assert (server["listen"], server.get("trusted")) == ([f"{host}:53" for host in hosts], trusted)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("addn-hosts=", "it names no file"),
        ("addn-hosts=absent", "needs the file to be there"),
        ("address=/a.test/nowhere", "not an IP address"),
        ("address=/a.test", "no closing slash"),
        ("address=/a b.test/c.test/#", "is not a name"),
        ("bogus-nxdomain=a.test", "not an address or a network"),
        ("cache-size=0", "a TTL of 0"),
        ("cname=*.a.test,b.test", "a star"),
        ("cname=a.test", "a name and a target"),
        ("cname=a.test,b.test\ncname=a.test,c.test", "has a CNAME already"),
        ("conf-dir=absent", "No such file"),
        ("conf-file=/dev/zero", "not a regular file"),
        ("conf-script=/bin/true", "scripts are not run"),
        ("dns-rr=a.test,2,00", "cannot give a NS record"),
        ("dns-rr=a.test,1,0102", "not that of a A record"),
        ("host-record=a.test", "a name and an address"),
        ("interface=absent", "has no address here"),
        ("interface-name=a.test,down", "has no address here"),
        ("ipset=/a.test/one\nipset=/b.a.test/two", "also go into the sets of other lines"),
        ("ipset=/a.test/one", "IPv4 is a guess"),
        ("local-ttl=1h", "is not a number"),
        ("log-queries=extra", "logged as JSON"),
        ("nftset=/a.test/four", "is not written as"),
        ("port=0", "turns dnsmasq's DNS off"),
        ("server=//192.0.2.1", "names without a dot"),
        ("server=192.0.2.1@eth0", "the routing table chooses"),
        ("server=dns.test", "needs an IP address"),
        ("\n".join(f"server=192.0.2.{number}" for number in range(17)), "first 16 servers"),
        ("bogus-priv\nserver=/10.in-addr.arpa/#", "in spite of bogus-priv"),
        ("srv-host=_a._tcp.test,b.test,65536", "from 0 to 65535"),
        ("synth-domain=a.test,192.0.2.1,192.0.2.9", "not a range"),
        ('txt-record=a.test,"open', "not closed"),
        ("txt-record=,a", "it has no name"),
        ("use-stale-cache", "only while no upstream answers"),
    ],
)
def test_what_differs_is_named_with_its_line(line, words):
    text = f"no-resolv\n{line}"
    _, notes = convert("dnsmasq", text)
    assert has_note(notes, f"file:{len(text.splitlines())}", words), notes


def test_every_option_of_the_real_dnsmasq_is_known():
    require("dnsmasq", "dnsmasq-base")
    names = set(re.findall(r"^(?:-\w,| {3}) --([\w-]+)", run("dnsmasq", "--help"), re.MULTILINE))
    assert len(names) > 150
    _, notes = convert("dnsmasq", "\n".join(sorted(names - {"help", "version", "test"})))
    assert [note for note in notes if "has no option" in note] == []


def test_an_option_without_its_equals_sign_is_named_without_its_value():
    _, notes = convert("dnsmasq", "no-hosts\ntxt-record a.test,hunter2\n")
    assert has_note(notes, "file:2", "txt-record ... is not carried over")
    assert "hunter2" not in str(notes)


@pytest.mark.parametrize(
    ("endings", "read"),
    [("", ["a.conf", "b.bak", "c"]), (",.bak", ["a.conf", "c"]), ("/,*.conf,*.bak", ["a.conf", "b.bak"])],
)
def test_the_files_of_a_folder(endings, read):
    names = ["c", "b.bak", "a.conf", ".d.conf", "#e#", "f~", "inner/g.conf"]
    write({f"parts/{name}": "dnssec\n" for name in names})
    _, notes = convert("dnsmasq", f"conf-dir=parts{endings}")
    assert [note.split()[0] for note in notes if "dnssec" in note] == [f"parts/{name}:1:" for name in read]


def test_a_file_is_read_once_so_a_loop_ends():
    write({"other": "conf-file=file\nconf-file=link\ndnssec\n"})
    Path("link").symlink_to("other")
    _, notes = convert("dnsmasq", "conf-file=other\nconf-file=./other\n")
    assert [note.split()[0] for note in notes if "dnssec" in note] == ["other:3:"]


def test_a_servers_file_has_only_servers():
    write({"servers": "server=192.0.2.1\naddress=/a.test/#\n"})
    config, notes = convert("dnsmasq", "no-resolv\nservers-file=servers")
    assert config["forward"] == {"upstreams": ["192.0.2.1:53"], "private_names": "always"}
    assert has_note(notes, "servers:2", "dnsmasq ignores it too")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({str(number): f"conf-file={number + 1}" for number in range(17)}, "15:1: includes are nested past the limit"),
        ({"0": 10_000 * "conf-file=0\n"}, "0:10000: more than the limit of 10,000 includes"),
        (
            {"0": "conf-file=1\nconf-file=2"} | dict.fromkeys("12", 9000 * f"#{1000 * ' '}\n"),
            "2, with all that was included before it: larger than the limit of 16 MiB",
        ),
    ],
    ids=["depth", "count", "size"],
)
def test_includes_past_a_limit_are_refused(files, message):
    write(files)
    with pytest.raises(SourceError, match=message):
        convert("dnsmasq", "conf-file=0")
