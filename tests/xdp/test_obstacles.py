"""Where XDP cannot be had the sockets serve, and `check`, the log, `status` and a metric say why."""

import contextlib
import os
import re
import sys
from pathlib import Path

import psutil
import pytest

from appliance.system import privileges
from appliance.xdp import bpf
from appliance.xdp.assembler import Assembler, Register
from tests.rig.admin import Scrape
from tests.rig.wire import XDP

HOSTS, ONE = "192.0.2.1 a.test", ["192.0.2.1"]
ADMIN = '[admin]\nlisten = "127.0.0.1:8053"\n'


def with_only(wired, capabilities, *prefix):
    """Run the appliance and its commands with no capabilities but these."""
    kept = ",".join(["-all", "+dac_override", *(f"+{each}" for each in capabilities.split())])
    wired.command = [
        *wired.server.prefix,
        *prefix,
        "setpriv",
        f"--bounding-set={kept}",
        sys.executable,
        "-m",
        "appliance",
    ]


def assert_on_sockets(wired, section, cause):
    wired.configure(section)
    before = wired.run("check")
    wired.serve_hosts(HOSTS, ADMIN + section)
    assert wired.lookup("a.test") == ONE
    assert (before.returncode, wired.xdp()["mode"]) == (0, "sockets")
    with wired.server.entered():
        metrics = Scrape(8053)
    assert metrics("shardns_xdp_up") == 0
    (labelled,) = metrics.values_of("cause", "shardns_xdp_info")
    for text in (before.stdout, wired.run("check").stdout, wired.log, wired.run("status").stdout, labelled):
        assert cause in text


def test_without_capabilities(wired):
    with_only(wired.plug(), "net_raw")
    assert_on_sockets(wired, XDP, "shardns lacks CAP_BPF, CAP_NET_ADMIN; under systemd, install the drop-in")


def test_with_too_little_locked_memory(wired):
    with_only(wired.plug(), "net_raw net_admin bpf", "prlimit", "--memlock=65536")
    assert_on_sockets(wired, XDP, "need 5,248 KiB of locked memory, and the limit for all of this user's is 64 KiB")


def test_a_driver_without_native_mode(wired):
    wired.plug().server.ip("link add name over link wire0 type macvlan", "link set over up")
    section = '[xdp]\ninterfaces = ["over"]\n'
    assert_on_sockets(wired, section + 'mode = "native"', "its driver cannot run XDP natively")
    wired.configure(section)
    wired.report("reload")
    assert wired.xdp()["mode"] == "generic"
    assert "xdp" not in wired.run("check").stdout


def test_an_interface_that_is_not_ethernet(wired):
    assert_on_sockets(wired.plug(), '[xdp]\ninterfaces = ["lo"]', "it is not an Ethernet interface")


def test_another_program_is_left_alone_until_it_goes(wired):
    code = Assembler()
    code.do(Register.R0, "=", 2)
    code.exit()
    index = int(wired.plug().server.ip("link show wire0").partition(":")[0])
    with contextlib.ExitStack() as other:
        with wired.server.entered():
            other.callback(os.close, program := bpf.load_program(code.code()))
            other.callback(os.close, bpf.attach(program, index, native=True))
        theirs = wired.program()
        assert_on_sockets(wired, XDP, "another XDP program is attached to it")
        assert wired.program() == theirs
    wired.await_xdp()
    assert wired.log.count("serving on sockets") == 1


def test_the_drop_in_s_capabilities_suffice_and_stay_with_the_supervisor(wired):
    drop_in = (Path(__file__).parents[2] / "systemd/xdp.conf").read_text()
    names = re.search(r"^AmbientCapabilities=(.*)", drop_in, re.MULTILINE)[1]
    with_only(wired.plug(queues=2), names.replace("CAP_", "").lower())
    wired.configure(XDP)
    assert "xdp" not in wired.run("check").stdout
    assert wired.serve_hosts(HOSTS, XDP).bypasses_kernel()
    for role, kept in (("worker", set()), ("builder", {privileges.NET_RAW})):  # the builder's is for ICMP checks
        for child in wired.children(role):
            assert capabilities_of(child) & set(privileges.FOR_XDP) == kept


def capabilities_of(process):
    mask = int(re.search(r"CapPrm:\s*(\w+)", Path(f"/proc/{process.pid}/status").read_text())[1], 16)
    return {number for number in range(64) if mask >> number & 1}


def test_without_the_section_nothing_of_it_is_loaded(appliance):
    appliance.serve_hosts(HOSTS)
    for process in (psutil.Process(appliance.process.pid), *appliance.children("worker")):
        assert not [each.path for each in process.memory_maps() if re.search("/xdp/|xdp_loop", each.path)]
    assert appliance.status()["xdp"] == []


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ('interfaces = ["eth0", "eth0"]', "interfaces has eth0 twice"),
        ('interfaces = ["eth0:1"]', "'eth0:1' is not the name of a network interface"),
        ('interfaces = ["a-name-that-is-too-long"]', "is not the name of a network interface"),
        ('interfaces = ["eth0"]\nmode = "fast"', "generic"),
    ],
)
def test_mistakes_in_the_section(appliance, settings, message):
    appliance.configure(f"[xdp]\n{settings}")
    result = appliance.run("check")
    assert result.returncode
    assert re.search(rf"shardns.toml:\d+.*{message}", result.stderr)
