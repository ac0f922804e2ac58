"""The kernel's sets, in a network namespace."""

import json
import re
import subprocess

import pytest

from appliance.firewall.aliases import Aliases
from tests.rig.appliance import Appliance
from tests.rig.machine import eventually, require, run
from tests.rig.upstream import reply_to

RECORDS = {
    "video.test": "@ 100 A 192.0.2.1; @ 100 A 192.0.2.2; @ 100 AAAA 2001:db8::1; other.test. 100 A 203.0.113.6",
    "a.video.test": "@ 100 CNAME hop.test.; hop.test. 100 CNAME cdn.test.; cdn.test. 100 A 192.0.2.3",
    "cdn.test": "@ 100 A 192.0.2.4",
    "front.test": "@ 100 CNAME x.video.test.; x.video.test. 100 A 192.0.2.5",
    "early.test": "@ 100 A 192.0.2.6",
    "late.video.test": "@ 100 CNAME early.test.",
    "unlisted.test": "@ 100 A 192.0.2.7",
    "long.video.test": "@ 5000 A 192.0.2.1",
    "short.video.test": "@ 1 A 192.0.2.1",
}


class Nftables:
    settings = 'table = "inet fw"'

    def __init__(self, flags="timeout"):
        require("nft", "nftables")
        self._flags = f"flags {flags};" if flags else ""

    def make(self):
        sets = " ".join(
            f"set {name} {{ type ipv{name[-1]}_addr; {self._flags} }};" for name in ("vpn4", "vpn6", "more4")
        )
        run("nft", f"flush ruleset; table inet fw {{ {sets} }}")

    def flush(self):
        run("nft", "flush set inet fw vpn4")

    def elements(self, name):
        """Map each element of the set to the seconds that it has left, or to None if it has no timeout."""
        found = json.loads(run("nft", "-j", f"list set inet fw {name}"))["nftables"][1]["set"].get("elem", [])
        return dict(
            (each["elem"]["val"], each["elem"]["expires"]) if isinstance(each, dict) else (each, None) for each in found
        )


class Ipset:
    settings = 'backend = "ipset"'

    def __init__(self, kind="hash:ip timeout 0"):
        require("ipset", "ipset")
        self._kind = kind.split()

    def make(self):
        run("ipset", "destroy")
        for name in ("vpn4", "vpn6", "more4"):
            run("ipset", "create", name, *self._kind, "family", "inet" if name[-1] == "4" else "inet6")

    def flush(self):
        run("ipset", "flush", "vpn4")

    def elements(self, name):
        found = re.findall(r"^add \S+ (\S+)(?: timeout (\d+))?", run("ipset", "save", name), re.MULTILINE)
        return {address: int(seconds) if seconds else None for address, seconds in found}


KERNELS = {
    "nftables": Nftables,
    "nftables with intervals": lambda: Nftables("interval, timeout"),
    "nftables without timeouts": lambda: Nftables(""),
    "ipset": Ipset,
    "ipset without timeouts": lambda: Ipset("hash:net"),
}


def configure(appliance, kernel, upstream, more="nothing.test"):
    appliance.write("more", more)
    sets = f'[[ipset]]\n{kernel.settings}\nipv4 = "vpn4"\nipv6 = "vpn6"\ndomains = ["video.test"]\nmargin = "50s"\n'
    sets += f'[[ipset]]\n{kernel.settings}\nipv4 = "more4"\nsources = ["more"]\n'
    appliance.configure(f'[forward]\nupstreams = ["{upstream.url}"]\ntimeout = "20s"\n{sets}')


def hosts_in(kernel, name="vpn4"):
    return sorted(int(address.rpartition(".")[2]) for address in kernel.elements(name))


def respond(query):
    return reply_to(query, RECORDS[str(query.question[0].name)[:-1]])


@pytest.mark.namespace
@pytest.mark.parametrize("kind", KERNELS)
def test_sets(tmp_path, upstreams, kind):
    kernel = KERNELS[kind]()
    kernel.make()
    with Appliance(tmp_path) as appliance:
        configure(appliance, kernel, upstreams(respond), "nftset=/front.test/4#inet#fw#other")
        appliance.start()
        eventually(lambda: appliance.status()["sets"])
        steps = [
            ("unlisted.test", "A", []),
            ("video.test", "A", [1, 2]),
            ("a.video.test", "A", [1, 2, 3]),
            ("cdn.test", "A", [1, 2, 3, 4]),  # the previous answer made cdn.test an alias of a listed name
            ("front.test", "A", [1, 2, 3, 4, 5]),
            ("early.test", "A", [1, 2, 3, 4, 5]),
            ("late.video.test", "CNAME", [1, 2, 3, 4, 5, 6]),
            ("video.test", "AAAA", [1, 2, 3, 4, 5, 6]),
        ]
        for name, rtype, expected in steps:
            appliance.lookup(name, rtype)
            assert hosts_in(kernel) == expected, name
        assert (list(kernel.elements("vpn6")), hosts_in(kernel, "more4")) == (["2001:db8::1"], [5])
        if "without" not in kind:
            assert 120 < kernel.elements("vpn4")["192.0.2.1"] <= 153
            for name in ("long.video.test", "short.video.test"):
                appliance.lookup(name)
                assert kernel.elements("vpn4")["192.0.2.1"] > 5020
        for upset in (kernel.flush, kernel.make):
            upset()
            eventually(lambda: hosts_in(kernel) == [1, 2, 3, 4, 5, 6])
        appliance.children("firewall")[0].kill()
        appliance.write("more", "unlisted.test")
        eventually(lambda: 7 in hosts_in(kernel, "more4"))
        assert [each["error"] for each in appliance.status()["sets"]] == [None, None, None]


@pytest.mark.namespace
def test_a_longer_timeout_is_a_deletion_and_an_addition_in_one_transaction(tmp_path, upstreams):
    """Before Linux 6.12, only deleting and adding an element extends its timeout.

    The test watches nft's events, so it checks this on any kernel. An element that the operator added is left alone.
    """
    kernel = Nftables()
    kernel.make()
    run("nft", "add element inet fw vpn4 { 192.0.2.2 }")
    with Appliance(tmp_path) as appliance, (tmp_path / "events").open("w") as events:
        configure(appliance, kernel, upstreams(respond))
        with subprocess.Popen(["stdbuf", "-oL", "nft", "monitor"], stdout=events) as monitor:
            try:
                appliance.start().lookup("video.test")
                appliance.lookup("long.video.test")
                pattern = (
                    r"delete element inet fw vpn4 \{ 192.0.2.1 .*\nadd element inet fw vpn4 \{ 192.0.2.1 timeout 1h"
                )
                eventually(lambda: re.search(pattern, (tmp_path / "events").read_text()))
            finally:
                monitor.terminate()
    assert kernel.elements("vpn4")["192.0.2.2"] is None


@pytest.mark.namespace
@pytest.mark.parametrize("kind", ["nftables", "ipset"])
def test_a_missing_set_or_capability_shows_and_dns_goes_on(tmp_path, upstreams, kind):
    kernel = KERNELS[kind]()
    with Appliance(tmp_path) as appliance:
        configure(appliance, kernel, upstreams(respond))
        for prefix, message in ((["setpriv", "--bounding-set", "-net_admin"], "CAP_NET_ADMIN"), ([], "no such set")):
            assert len(appliance.start(prefix).lookup("video.test")) == 2
            eventually(lambda message=message: message in appliance.run("status").stdout)
            if prefix:
                appliance.stop()
        kernel.make()
        eventually(lambda: hosts_in(kernel) == [1, 2] and "error" not in appliance.run("status").stdout)
        masks = {
            role: re.search(r"CapEff:\s*(\w+)", run("cat", f"/proc/{appliance.children(role)[0].pid}/status"))[1]
            for role in ("worker", "builder", "firewall")
        }
        assert [role for role, mask in masks.items() if int(mask, 16) >> 12 & 1] == ["firewall"]
        (firewall,) = appliance.children("firewall")
        firewall.suspend()
        # A worker waits for the suspended firewall only on its first query.
        for name in ("cdn.test", "front.test", "early.test", "a.video.test"):
            assert appliance.ask(name).answer
        firewall.resume()
        eventually(lambda: hosts_in(kernel) == [1, 2, 3, 4, 5])


def test_aliases_change_expire_loop_and_are_bounded():
    aliases = Aliases(capacity=4)
    assert [aliases.learn_alias(b"a", b"b", 10, 0) for _ in range(2)] == [True, False]
    aliases.learn_alias(b"b", b"c", 5, 0)
    aliases.learn_alias(b"c", b"a", 10, 0)
    assert sorted(aliases.leading_to(b"c", 1)) == sorted(aliases.chain_from(b"a", 1)) == [b"a", b"b", b"c"]
    assert list(aliases.leading_to(b"c", 6)) == [b"c"]
    assert aliases.learn_alias(b"a", b"d", 10, 6)
    assert (list(aliases.leading_to(b"b", 6)), sorted(aliases.leading_to(b"d", 6))) == ([b"b"], [b"a", b"c", b"d"])
    for number in range(100):
        aliases.learn_alias(b"%d" % number, b"d", 10, 6)
    assert sorted(aliases.leading_to(b"d", 6)) == [b"96", b"97", b"98", b"99", b"d"]
