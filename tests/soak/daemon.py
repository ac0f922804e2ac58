"""Runs the daemon as if on a machine of its own, with a small disk, a clock that can be stepped, and a firewall."""

import asyncio
import contextlib
import json
import mmap
import socket
import subprocess
import time
from pathlib import Path

import psutil

from appliance.protocol.client import call
from appliance.protocol.messages import StatusReport
from tests.rig.appliance import SHARDNS, TIMEOUT, Appliance
from tests.rig.machine import eventually, free_port, run
from tests.rig.web import Authority
from tests.rig.wire import SERVER, XDP
from tests.soak.streams import SERVER_NAME

_DISK_BYTES = 8 * 2**20  # beside those of the history


@contextlib.contextmanager
def small_disk(path, size):
    path.mkdir(parents=True)
    run("mount", "-t", "tmpfs", "-o", f"size={size},mode=700", "soak", path)
    try:
        yield path
    finally:
        run("umount", "--lazy", path)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Daemon(Appliance):
    """The daemon under soak. Unlike an `Appliance`, it keeps appending to one log across restarts."""

    def __init__(self, directory, history_bytes, wire):
        super().__init__(directory)
        self.state, self.admin_port = directory / "state", free_port()
        https = free_port()
        self.ports = {"tcp": self.port, "tls": free_port(), "http/1.1": https, "http/2": https}
        self.wire = wire  # None without AF_XDP
        self.authority = None
        self.clock_offset = 0
        self._steps = [(0, 0)]  # when the clock was stepped, and to which offset
        self._disk_bytes = _DISK_BYTES + history_bytes
        self._resources = contextlib.ExitStack()

    def __enter__(self):
        self._resources.enter_context(small_disk(self.state, self._disk_bytes))
        self.authority = Authority(self.directory)
        self.authority.files("server", SERVER_NAME, f"*.{SERVER_NAME}")
        run("nft", "flush ruleset; table inet soak { set vpn { type ipv4_addr; flags timeout; }; }")
        run("cc", "-shared", "-fPIC", "-o", self.directory / "clock.so", Path(__file__).with_name("clock.c"))
        with (self.directory / "clock").open("w+b") as file:
            file.truncate(8)
            self._clock = self._resources.enter_context(mmap.mmap(file.fileno(), 8))
        self._log.touch()
        return self

    def __exit__(self, *exception):
        with self._resources:
            if self.process:
                self.stop()

    def configure(self, sections, server):
        listen = [f"{self.host}:{self.port}", *[f"{SERVER}:{self.port}"] * bool(self.wire)]
        listen += [f"tls://{self.host}:{self.ports['tls']}", f"https://{self.host}:{self.ports['http/2']}"]
        self.config.write_text(
            f'[server]\nlisten = {json.dumps(listen)}\nstate_dir = "state"\nworkers = 2\n{server}\n'
            f'[tls]\ncert = "server.pem"\nkey = "server.key"\n{XDP if self.wire else ""}{sections}'
        )

    def socket_for(self, client):
        """Return a UDP socket of the client's, and the address at which it reaches the daemon."""
        is_wired = client.transport == "xdp"
        with self.wire.far_side.entered() if is_wired else contextlib.nullcontext():
            sock = socket.socket(type=socket.SOCK_DGRAM)
        sock.bind((client.address, 0))
        return sock, (SERVER if is_wired else self.host, self.port)

    def start(self):
        preload = f"LD_PRELOAD={self.directory}/clock.so", f"SOAK_CLOCK={self.directory}/clock"
        said = self.listen_to_log()
        with self._log.open("a") as log:
            command = ["env", *preload, *SHARDNS, "serve", "-c", self.config]
            self.process = subprocess.Popen(command, stderr=log, process_group=0)
        eventually(lambda: "ready on" in said() or self.process.poll() is not None, 2 * TIMEOUT)
        assert self.process.poll() is None, f"it does not start: {said()}"

    def listen_to_log(self):
        """Return a function that reads everything the daemon has logged since this call."""
        start = self._log.stat().st_size

        def said():
            with self._log.open() as log:
                log.seek(start)
                return log.read()

        return said

    def status_report(self):
        return asyncio.run(call(self.state, "Status", None, StatusReport, TIMEOUT))

    def children(self, role):
        """Return the processes with this role.

        A build process has the builder's name for a moment after its fork, so only the first builder counts.
        """
        found = super().children(role)
        return found[:1] if role == "builder" else found

    def processes(self):
        """Return the long-lived processes by name: the supervisor and its children."""
        found = {"supervisor": psutil.Process(self.process.pid)}
        found |= {
            f"worker {number}": psutil.Process(each.pid) for number, each in enumerate(self.status_report().workers)
        }
        return found | {role: self.children(role)[0] for role in ("builder", "firewall", "recorder")}

    def set_clock(self, offset):
        self._steps.append((float("inf"), offset))
        with memoryview(self._clock).cast("q") as word:
            word[0] = self.clock_offset = offset
        self._steps[-1] = time.monotonic(), offset

    def clock_spans(self, since):
        """Return the first and the last time that the wall clock may have shown since then, for each of its offsets."""
        now, elapsed, spans = time.time(), time.monotonic() - since, []
        for stepped, offset in self._steps[::-1]:
            spans.append((now - elapsed + offset, now + offset))
            if stepped < since:
                break
        return spans

    def firewall_set(self):
        return run("nft", "list set inet soak vpn").replace(",", " ").split()
