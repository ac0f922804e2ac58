"""Reloads that change the workers, upgrades, and what a service manager sees."""

import contextlib
import os
import pwd
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import dns.edns
import dns.message
import dns.query
import psutil
import pytest

from tests.rig.appliance import SHARDNS, Appliance, records
from tests.rig.load import under_dnsperf
from tests.rig.machine import ROOT, eventually, free_port, require
from tests.rig.upstream import reply_to

HOSTS = '[hosts]\ninline = "192.0.2.1 a.test"\n'
ONE = ["192.0.2.1"]


def pids(appliance):
    return {child.pid for child in psutil.Process(appliance.process.pid).children()}


def test_ten_upgrades_and_ten_reloads_lose_no_query(appliance, upstreams):
    require("dnsperf", "dnsperf")

    # With TTL 0, some forwarded queries are always in flight.
    upstream = upstreams(lambda query: reply_to(query, "@ 0 A 192.0.2.2"))
    sections = f'{HOSTS}[forward]\nupstreams = ["{upstream.url}"]\ntimeout = "20s"\n'
    appliance.write("queries", 99 * "a.test A\n" + "far.test A\n")
    appliance.configure(sections)
    appliance.start()
    descriptors = []
    with under_dnsperf(appliance, 1, "-c", "64", "-Q", "5000") as reports:
        for turn in range(10):
            before = pids(appliance)
            appliance.report("upgrade")
            assert not before & pids(appliance)
            workers, hosts = (3, 1, 2)[turn % 3], ["127.0.0.1", "[::1]"][: 1 + turn % 2]
            appliance.configure(sections + f'[cache]\nsize = "{turn + 1}MB"', workers=workers, hosts=hosts)
            appliance.report("reload")
            assert len(appliance.children("worker")) == workers
            descriptors.append(psutil.Process(appliance.process.pid).num_fds())
    for report in reports:
        assert (report.lost, report.rcodes) == (0, {"NOERROR": report.sent})
    status = appliance.status()
    assert sum(status["results"].values()) == sum(report.sent for report in reports)
    assert (status["pid"], len(status["listen"]), status["cache"]["size"]) == (appliance.process.pid, 2, 10**7)
    assert appliance.lookup("a.test", host="::1", tcp=True) == ONE
    assert descriptors[:4] == descriptors[6:]


def test_a_reload_that_cannot_have_its_port_changes_nothing(appliance):
    appliance.configure(HOSTS)
    appliance.start()
    with socket.create_server(("127.0.0.2", appliance.port)):
        appliance.configure(HOSTS.replace("192.0.2.1", "192.0.2.2"), hosts=["127.0.0.1", "127.0.0.2"])
        assert f"cannot listen on 127.0.0.2:{appliance.port} (TCP)" in appliance.run("reload").stderr
    assert appliance.lookup("a.test") == ONE


@pytest.mark.namespace
def test_a_reload_can_widen_and_narrow_an_address(tmp_path):
    with Appliance(tmp_path) as appliance:
        appliance.configure(HOSTS)
        appliance.start()
        for hosts in (["0.0.0.0"], ["[::]"], ["[::]", "0.0.0.0"], ["127.0.0.1"]):
            appliance.configure(HOSTS, hosts=hosts)
            appliance.report("reload")
            assert appliance.all_answer("a.test", ONE)
            assert appliance.lookup("a.test", tcp=True) == ONE


def test_an_upgrade_runs_the_code_on_disk_or_leaves_the_old(appliance, monkeypatch, tmp_path):
    def edit(path, old, new):
        text = (code / path).read_text()
        assert old in text
        (code / path).write_text(text.replace(old, new))

    code = tmp_path / "code"
    for package in ("appliance", "workers", "shm"):
        shutil.copytree(ROOT / package, code / package)
    appliance.write("rules", "ads.test")
    appliance.configure(HOSTS + '[[blocklist]]\nsource = "rules"\n')
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(code), prepend=os.pathsep)
        patch.chdir(code)
        appliance.start()
    before, good = pids(appliance), appliance.config.read_text()
    with appliance.answering_throughout("ads.test", ["0.0.0.0"]):
        for path, old, new, message in (
            ("appliance/control/web/site.py", "import msgspec", "import absent", "No module named 'absent'"),
            ("workers/worker.py", "trio.run(", "(1 / 0)(", "its builder or its worker crashes"),
            (appliance.config, '"rules"', '"absent"', "absent: No such file or directory"),
        ):
            edit(path, old, new)
            assert message in appliance.run("upgrade").stderr
            assert (pids(appliance), appliance.status()["ready"]) == (before, True)
            edit(path, new, old)
        edit("appliance/__init__.py", 'VERSION = "', 'VERSION = "9.')
        edit("shm/manifest.py", 'Format("manifest", ', 'Format("manifest", 90 + ')
        assert appliance.report("upgrade")["version"].startswith("9.")
    assert appliance.config.read_text() == good
    assert not (appliance.directory / "state/rehearsal").exists()


def test_notification_watchdog_and_socket_activation(appliance):
    require("systemd-socket-activate", "systemd")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0shardns-{appliance.port}")
        manager.settimeout(30)
        appliance.configure(HOSTS)
        appliance.port = free_port()
        activate = ["systemd-socket-activate", "--datagram", "-l", f"127.0.0.1:{appliance.port}"]
        appliance.spawn([*activate, "-E", f"NOTIFY_SOCKET=@{manager.getsockname()[1:].decode()}"])
        eventually(lambda: "Listening on" in appliance.log)
        assert appliance.lookup("a.test") == ONE  # the query that starts it
        for expected in (b"READY=1", b"WATCHDOG=1"):
            eventually(lambda expected=expected: expected in manager.recv(512).split())
        appliance.report("upgrade")
        assert appliance.all_answer("a.test", ONE)
        assert appliance.status()["listen"] == [f"127.0.0.1:{appliance.port}"]


@pytest.mark.namespace
def test_port_53_in_the_hands_of_systemd_resolved(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as stub:
        stub.bind(("127.0.0.53", 53))
        command = [*SHARDNS, "serve", "--listen", "0.0.0.0:53", "--state-dir", tmp_path]
        assert "DNSStubListener=no" in subprocess.run(command, capture_output=True, text=True, timeout=60).stderr


def test_root_drops_to_a_user_that_can_still_bind(tmp_path):
    """The interpreter may be where only root can read it, so the test's mount namespace makes it readable to all."""
    if os.geteuid():
        pytest.skip("needs root")
    require("ip", "iproute2")
    script = f"""
        from tests.operating.test_changing_processes import drop_and_bind
        drop_and_bind({str(tmp_path)!r})
    """
    command = ["unshare", "--net", "--mount", sys.executable, "-c", re.sub(r"\n +", "\n", script)]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def drop_and_bind(directory):
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    for path in (Path(sys.base_prefix), ROOT, Path(directory)):
        open_to_all(path.resolve())
    with Appliance(Path(directory)) as appliance:
        appliance.port = 53
        appliance.configure(HOSTS, server='user = "nobody"')
        left_by_root = [Path(directory, "state", each) for each in ("transfers/notes", "replaced-keys/z.test/key")]
        for path in left_by_root:
            path.parent.mkdir(parents=True)
            path.touch()
        appliance.start().report("block", "add", "b.test")
        assert {each.owner() for path in left_by_root for each in (path, path.parent) if each.exists()} == {"nobody"}
        appliance.configure(HOSTS, server='user = "nobody"', workers=3, hosts=["127.0.0.1", "127.0.0.2"])
        appliance.report("reload")
        appliance.report("upgrade")
        assert (appliance.lookup("a.test", host="127.0.0.2"), appliance.lookup("b.test")) == (ONE, ["0.0.0.0"])
        processes = [psutil.Process(pid) for pid in {appliance.process.pid, *pids(appliance)}]
        assert {uid for process in processes for uid in process.uids()} == {pwd.getpwnam("nobody").pw_uid}
        assert re.search(r"CapPrm:\s*0+\n", Path(f"/proc/{appliance.children('worker')[0].pid}/status").read_text())


def open_to_all(path):
    """Make `path` reachable by every user in this mount namespace.

    The first directory on the way that others may not enter is covered with a tmpfs, and `path` is bound back in below
    it.
    """
    closed = next((each for each in [*reversed(path.parents), path] if not each.stat().st_mode & 1), None)
    with contextlib.ExitStack() as stack:
        if closed:
            stack.callback(os.close, kept := os.open(path, os.O_PATH))
            subprocess.run(["mount", "-t", "tmpfs", "-o", "mode=755", "none", closed], check=True)
            path.mkdir(parents=True, exist_ok=True)
            if any(Path(f"/proc/self/fd/{kept}").iterdir()):
                subprocess.run(["mount", "-c", "--bind", f"/proc/{os.getpid()}/fd/{kept}", path], check=True)


def test_a_retiring_worker_serves_the_changes_that_are_reported_as_served(appliance, upstreams):
    """A query that waits for a silent upstream keeps the old worker's connection open for a second or two."""
    silent = upstreams(lambda _: None).url
    sections = f'{HOSTS}[[zone]]\nname = "in.test"\n[forward]\nupstreams = ["{silent}"]\ntimeout = "20s"\n'
    sections += '[cache]\nsize = "{}MB"'
    appliance.configure(sections.format(1), workers=1)
    appliance.start()

    def attempt(number):
        def ask(name, **options):
            return dns.query.tcp(dns.message.make_query(name, "A", **options), "", 10, sock=sock)

        def is_told_to_leave():
            reply = ask("a.test", options=[dns.edns.GenericOption(dns.edns.OptionType.KEEPALIVE, b"")])
            return reply.options[0].to_wire() == bytes(2)

        with socket.create_connection((appliance.host, appliance.port), 10) as sock:
            dns.query.send_tcp(sock, dns.message.make_query("waits.example", "A"))
            assert not is_told_to_leave()
            appliance.configure(sections.format(number), workers=1)
            appliance.process.send_signal(signal.SIGHUP)
            with contextlib.suppress(
                ConnectionError, EOFError, dns.query.BadResponse
            ):  # on a slow machine, it ends first
                eventually(is_told_to_leave)
                appliance.report("host", "add", "192.0.2.9", f"new{number}.in.test")
                return ask(f"new{number}.in.test")
        appliance.report("reload")  # which waits for the old worker's end
        return None

    assert records(next(filter(None, map(attempt, range(2, 12))))) == ["192.0.2.9"]
