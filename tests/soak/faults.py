"""The faults. Each checks that it took effect, and returns once nothing keeps the daemon from recovering."""

import asyncio
import contextlib
import errno
import os
import resource
import signal
import socket
import time

import dns.edns
import dns.flags
import psutil

from appliance.api.reverse_pb2 import ReverseZone
from appliance.errors import OperatorError
from appliance.protocol.client import call
from appliance.protocol.messages import ReloadReport
from tests.rig.appliance import TIMEOUT
from tests.rig.machine import eventually, run
from tests.soak.daemon import is_alive
from tests.soak.model import STORED_ZONE
from tests.soak.recovery import errors_in
from tests.soak.streams import over_tcp
from tests.soak.writer import call_api

_DAY = 86400


def _excusing(*verdicts):
    def mark(fault):
        fault.excuses = verdicts
        return fault

    return mark


def _kill(soak, role, number=signal.SIGKILL):
    victim, said = soak.random.choice(eventually(lambda: soak.daemon.children(role))), soak.daemon.listen_to_log()
    victim.send_signal(number)
    eventually(lambda: f"(pid {victim.pid}) was ended by signal 9" in said())
    return said()


def _status_shows(soak, cause):
    time.sleep(0.05)
    with contextlib.suppress(OperatorError):
        return any(cause in error for error in errors_in(soak.daemon.status_report()))


@_excusing("lost")
def kill_a_worker(soak):
    _kill(soak, "worker")


@_excusing("lost")
def stop_a_worker(soak):
    assert "hangs; killing it" in _kill(soak, "worker", signal.SIGSTOP)


def kill_the_builder(soak):
    eventually(soak.writer.busy.locked)
    time.sleep(soak.random.uniform(0, 0.02))
    _kill(soak, "builder")


def kill_a_build(soak):
    def strikes():
        soak.writer.replace_list()
        said = soak.daemon.listen_to_log()
        while "list: " not in said():
            for build in soak.daemon.children("build"):
                with contextlib.suppress(psutil.NoSuchProcess):
                    build.kill()
            time.sleep(0.01)
            assert time.monotonic() < deadline, "the list is not built"
        return "the build process failed" in said()  # false if the build finished before it could be killed

    deadline = time.monotonic() + 60
    with soak.writer.busy:
        eventually(strikes, 60)


def kill_the_firewall(soak):
    """Kill the firewall's process and flush the set, so the new process must restore the cached answers' addresses."""

    def is_in_the_set(question, address):
        return over_tcp(soak.daemon.port, [question]) and address in soak.daemon.firewall_set()

    def placed():
        """Ask for a new name, and return its question and address if the address reached the set.

        Each try needs a new name, since after an earlier fault a worker may still be answering without the firewall.
        """
        new = soak.model.new_firewall_question()
        return is_in_the_set(*new) and new

    cached = eventually(placed)
    _kill(soak, "firewall")
    run("nft", "flush set inet soak vpn")
    eventually(lambda: is_in_the_set(*cached), 90)


def kill_the_recorder(soak):
    with soak.model.history.repeating():
        _kill(soak, "recorder")


@_excusing("lost")
def replace_the_wire(soak):
    """Delete the interface that has AF_XDP, and make it anew. New workers then take over."""
    daemon = soak.daemon
    workers = daemon.children("worker")
    daemon.wire.unplug()
    eventually(lambda: time.sleep(0.05) or daemon.status_report().xdp[0].mode == "sockets")
    soak.linger()
    daemon.wire.plug()
    eventually(lambda: time.sleep(0.05) or daemon.status_report().xdp[0].mode == "native")
    eventually(lambda: not any(map(is_alive, workers)) and len(daemon.children("worker")) == len(workers))


@_excusing("lost")
def kill_the_supervisor(soak):
    with soak.model.history.losing():
        _kill_and_restart(soak)


def _kill_and_restart(soak):
    children = psutil.Process(soak.daemon.process.pid).children(recursive=True)
    soak.model.health_is_known = False
    soak.daemon.process.kill()
    soak.daemon.process.wait()
    try:
        eventually(lambda: not any(map(is_alive, children)))
    finally:
        for orphan in filter(is_alive, children):
            orphan.kill()
    time.sleep(0.1)  # systemd's RestartSec
    soak.daemon.start()


@_excusing("lost")
def damage_segments(soak):
    """Stop the daemon, damage its stored files, and start it again.

    The name table and the blocklists are always damaged, the other segments at random, and the manifest every second
    time.
    """
    daemon, chance = soak.daemon, soak.random
    soak.model.health_is_known = False
    assert daemon.stop() == 0
    soak.writer.doubt_the_serial()
    with_manifest = len(soak.report.recoveries["damage segments"]) % 2
    for path in sorted(daemon.segments.glob("*.segment")) + [daemon.segments / "manifest"] * with_manifest:
        if not (content := bytearray(path.read_bytes())):
            continue
        at, harm = chance.randrange(len(content)), chance.choice(["flip", "truncate", "delete", "spare"])
        harm = {"names": "flip", "blocklist": "truncate"}.get(path.name.partition("-")[0], harm)
        if harm == "flip" or path.name == "manifest":
            content[at] ^= 1 << chance.randrange(8)
            path.write_bytes(content)
        elif harm == "truncate":
            os.truncate(path, at)
        elif harm == "delete":
            path.unlink()
    said = daemon.listen_to_log()
    daemon.start()
    assert ("building everything again" if with_manifest else "building it again") in said()


def _part_from_etcd(soak, state):
    """Break the daemon's connection to etcd for a while.

    The writer has its own connection, as if it ran on another machine, so the daemon has changes to catch up with
    afterwards.
    """
    soak.cable.state = state
    eventually(lambda: _status_shows(soak, "etcd at"))
    before = soak.writer.acknowledged.copy()
    eventually(lambda: any(soak.writer.acknowledged[kind] > before[kind] for kind in ("host", "rule", "drain")), 60)
    soak.linger()
    soak.cable.state = "up"


def cut_etcd_off(soak):
    _part_from_etcd(soak, "cut")


def silence_etcd(soak):
    _part_from_etcd(soak, "silent")


def drop_connections(soak):
    """Have the upstreams over TLS and HTTPS hang up again and again, each time with queries unanswered."""
    upstreams, before = soak.upstreams, soak.upstreams.dropped.copy()
    upstreams.drops = True
    eventually(lambda: all(upstreams.dropped[each] >= before[each] + 6 for each in ("tls", "https")), 60)
    soak.linger()
    upstreams.drops = False


def forge_replies(soak):
    """Have the upstreams over UDP send forged, repeated and late replies. The load checks that none is used."""
    upstreams, before = soak.upstreams, soak.upstreams.late
    upstreams.forges = True
    eventually(lambda: upstreams.late >= before + 6, 60)
    soak.linger()
    upstreams.forges = False


def change_the_upstreams(soak):
    """Replace every upstream by a reload. The late replies of the old ones keep fetches in flight meanwhile."""
    old, new = soak.upstreams, soak.spare_upstreams
    late, answered = old.late, new.answered.copy()
    old.forges = True
    with soak.writer.busy:
        eventually(lambda: old.late > late, 60)
        soak.model.forward_to(soak.daemon, new)
        asyncio.run(call(soak.daemon.state, "Reload", None, ReloadReport, TIMEOUT))
    soak.upstreams, soak.spare_upstreams = new, old
    eventually(lambda: (new.answered.copy() - answered).keys() == {"udp", "tls", "https"})
    eventually(lambda: not old.connections)
    old.forges = False


def lose_the_primary(soak):
    """Have the primary cut its transfers off, and then go away. The load checks that the last whole copy serves on.

    The primary comes back without a NOTIFY, so the daemon must try again by itself.
    """
    for state, cause in (("cutting", "its reply is cut off"), ("away", "Connect")):
        soak.primary.become(state)
        soak.primary.change()
        eventually(lambda cause=cause: _status_shows(soak, cause))
    soak.linger()
    soak.primary.become("up")


@contextlib.contextmanager
def _full_disk(soak):
    path = soak.daemon.state / "ballast"
    with path.open("wb", buffering=0) as ballast:

        def fill():
            try:
                while True:
                    ballast.write(bytes(2**16))
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise

        def is_felt():
            fill()  # on every try, since the daemon frees space by deleting old segments
            if soak.cable:
                return _status_shows(soak, "No space left on device")
            return any("disk is full" in each for each in soak.writer.refusals[refused:])

        refused = len(soak.writer.refusals)
        eventually(is_felt, 60)
        ballast.truncate(ballast.tell() - soak.random.randrange(12) * 4096)  # leave room for only part of a change
        yield
        soak.linger()
    path.unlink()


def fill_the_disk(soak):
    with _full_disk(soak):
        pass


@_excusing("lost")
def restart_on_a_full_disk(soak):
    with soak.model.history.losing(), _full_disk(soak):
        time.sleep(soak.random.uniform(0, 1))
        _kill_and_restart(soak)


@contextlib.contextmanager
def _no_descriptors(soak, processes):
    """Keep the processes from opening descriptors, and yield a function that reads the log from this point.

    The limit is below every descriptor that they might close, so closing one does not let them open another.
    """
    said, limits = soak.daemon.listen_to_log(), processes[0].rlimit(resource.RLIMIT_NOFILE)
    for process in processes:
        process.rlimit(resource.RLIMIT_NOFILE, (3, limits[1]))
    yield said
    soak.linger()
    for process in processes:
        assert is_alive(process), "the lack of descriptors has ended it"
        process.rlimit(resource.RLIMIT_NOFILE, limits)


@_excusing("lost", "failed")
def starve_the_workers(soak):
    with _no_descriptors(soak, soak.daemon.children("worker")) as said:
        eventually(lambda: "Too many open files" in said())


def starve_the_builder(soak):
    admin = "127.0.0.1", soak.daemon.admin_port
    with _no_descriptors(soak, soak.daemon.children("builder")) as said, socket.create_connection(admin):
        eventually(lambda: "cannot run a health check: Too many open files" in said())


@_excusing("lost")
def starve_the_firewall(soak):
    """Kill a worker while the firewall's process is out of descriptors, since it needs one for each new worker."""
    with _no_descriptors(soak, soak.daemon.children("firewall")) as said:
        _kill(soak, "worker")
        eventually(lambda: "Too many open files" in said())


def starve_the_supervisor(soak):
    """Kill the builder while the supervisor is out of descriptors, since it needs some to start a new one."""
    with _no_descriptors(soak, [psutil.Process(soak.daemon.process.pid)]) as said:
        _kill(soak, "builder")
        eventually(lambda: "Too many open files" in said())


@_excusing("lost", "failed")
def ration_descriptors(soak):
    """Take descriptors away and give them back every few milliseconds.

    Sooner or later, each step of applying a change is the one that finds no descriptor.
    """
    processes = [each for name, each in soak.daemon.processes().items() if name != "supervisor"]
    said, limits = soak.daemon.listen_to_log(), processes[0].rlimit(resource.RLIMIT_NOFILE)

    def flicker():
        for _ in range(200):
            for limit, longest in ((3, 0.004), (limits[0], 0.03)):
                for process in processes:
                    assert is_alive(process), "the lack of descriptors has ended it"
                    process.rlimit(resource.RLIMIT_NOFILE, (limit, limits[1]))
                time.sleep(soak.random.uniform(0, longest))
        return "Too many open files" in said()

    eventually(flicker)


def step_the_clock(soak):
    """Step the daemon's wall clock forwards, and then back to before it started.

    Meanwhile the load checks TTLs and signatures, and the writer checks serials.
    """
    daemon = soak.daemon

    def is_limited():
        return daemon.ask("h0.soak.test", source="127.0.1.1").flags & dns.flags.TC

    def builder_time():
        return asyncio.run(call_api(daemon, "GetReverseZone", ReverseZone, id=STORED_ZONE)).updated_at.seconds

    def step(offset):
        eventually(is_limited)
        daemon.set_clock(offset)
        ages = [source.age for source in daemon.status_report().sources]
        assert all(0 <= age <= time.monotonic() - soak.began + 1 for age in ages), f"sources have ages of {ages}"
        (cookie,) = daemon.ask("h0.soak.test", options=cookies[-1:]).options
        assert abs(int.from_bytes(cookie.server[4:8]) - time.time() - offset) < 3600, "the old cookie is not replaced"
        cookies.append(cookie)
        eventually(lambda: time.sleep(0.1) or abs(builder_time() - time.time() - offset) < 3600)
        eventually(lambda: time.sleep(0.05) or not is_limited())
        soak.await_changes()

    cookies = [dns.edns.CookieOption(bytes(8), b"")]
    with soak.model.history.expiring():
        step(soak.random.randrange(2 * _DAY, 4000 * _DAY))
    step(-soak.random.randrange(2 * _DAY, 4000 * _DAY))
