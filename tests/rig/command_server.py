"""Runs `shardns` in forks of a process that has imported it, since imports are most of a command's or a start's time.

A fork cannot follow its caller into another namespace or environment, so such calls get a new interpreter.
"""

import atexit
import contextlib
import gc
import importlib
import json
import os
import pkgutil
import select
import signal
import socket
import subprocess
import sys
import threading
import traceback
import weakref
from pathlib import Path

_FIRST_CALLS = 1  # get a new interpreter, since a process that makes few would lose by starting the server


def _circumstances():
    status = Path("/proc/thread-self/status").read_text().splitlines()
    return (
        {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"},
        [Path(f"/proc/thread-self/ns/{kind}").readlink() for kind in ("net", "mnt", "user")],
        [line for line in status if line.startswith(("Umask", "Uid", "Gid", "Cap", "Cpus_allowed"))],
        Path("/proc/self/limits").read_text(),
    )


class Fork:
    """What the tests use of subprocess.Popen. The server is the process's parent, and sends its pid and its status."""

    def __init__(self, reports, arguments):
        self._reports, self.args, self.returncode = reports, arguments, None
        self.pid = int(reports.recv(16))
        weakref.finalize(self, reports.close)

    def poll(self, seconds=0):
        poller = select.poll()
        poller.register(self._reports, select.POLLIN)
        if self.returncode is None and poller.poll(seconds and 1000 * seconds):
            self.returncode = int(self._reports.recv(16, socket.MSG_PEEK))
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class CommandServer:
    def __init__(self):
        self._usual, self._calls, self._lock, self._socket = None, 0, threading.Lock(), None

    def enable(self):
        self._usual = _circumstances()

    def fits(self):
        """Whether a fork would do as a new interpreter does."""
        with self._lock:
            if self._usual != _circumstances():
                return False
            self._calls += 1
            if self._calls > _FIRST_CALLS and not self._socket:
                self._start()
            return self._socket is not None

    def spawn(self, arguments, stdout, stderr):
        """Start a command in a process group of its own."""
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            request = json.dumps([str(Path.cwd()), list(map(str, arguments))]).encode()
            socket.send_fds(self._socket, [request], [theirs.fileno(), stdout.fileno(), stderr.fileno()])
        return Fork(ours, arguments)

    def run(self, arguments, timeout):
        with os.fdopen(os.memfd_create("stdout")) as stdout, os.fdopen(os.memfd_create("stderr")) as stderr:
            process = self.spawn(arguments, stdout, stderr)
            try:
                process.wait(timeout)
            finally:
                process.kill()
            stdout.seek(0)
            stderr.seek(0)
            return subprocess.CompletedProcess(arguments, process.returncode, stdout.read(), stderr.read())

    def _start(self):
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            command = [sys.executable, "-P", __file__, str(theirs.fileno())]
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, pass_fds=[theirs.fileno()])
        atexit.register(process.wait)
        atexit.register(self._socket.close)


def _serve(requests):
    import appliance.cli

    commands = [module.name for module in pkgutil.walk_packages(appliance.cli.__path__, "appliance.cli.")]
    processes = "appliance.supervisor.startup", "appliance.control.process", "workers.worker"
    for name in (*commands, *processes, "appliance.builder.offline"):
        importlib.import_module(name)
    gc.freeze()
    children = {}  # each one's pid and the socket for its reports, by its pidfd
    while True:
        for ready in select.select([requests, *children], [], [])[0]:
            if ready is not requests:
                pid, reports = children.pop(ready)
                with contextlib.suppress(OSError):
                    os.write(reports, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
                os.close(reports)
                os.close(ready)
                continue
            request, descriptors, _, _ = socket.recv_fds(requests, 2**18, 3)
            if not request:
                return
            reports, stdout, stderr = descriptors
            if not (pid := os.fork()):
                os.dup2(stdout, 1)
                os.dup2(stderr, 2)
                for each in (requests.detach(), *descriptors, *children, *(each for _, each in children.values())):
                    os.close(each)
                _carry_out(*json.loads(request))
            os.setpgid(pid, pid)
            os.write(reports, b"%d" % pid)
            children[os.pidfd_open(pid)] = pid, reports
            os.close(stdout)
            os.close(stderr)


def _carry_out(directory, arguments):
    from appliance.cli.main import main

    status = 1
    try:
        os.chdir(directory)
        sys.argv[1:] = arguments
        status = main()
    except SystemExit as end:
        status = end.code or 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
