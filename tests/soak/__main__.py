"""Runs `make soak`, which spends four fifths of its time on etcd and the rest on the embedded store."""

import argparse
import os
import secrets
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

from tests.rig.machine import run
from tests.soak import faults
from tests.soak.run import SPARING_ALL, SPARING_NONE, SPARING_THE_SUPERVISOR, Pace, Soak
from tests.soak.wire import is_real_root

_PACE = Pace(queries=3000, pause=0.05, linger=2, say=lambda line: print(line, flush=True))
_ALLOWANCE = 4096  # KiB that a process may grow. Garbage collection alone moves the builder's memory by over 1 MiB.


def _isolate(with_xdp):
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    if missing := [tool for tool in ("cc", "ip", "mount", "nft", "unshare") if not shutil.which(tool)]:
        sys.exit(f"The soak needs {', '.join(missing)}: see tools/install-test-tools.sh")
    if os.environ.get("SHARDNS_SOAK_ISOLATED") != str(os.getpid()):
        os.environ["SHARDNS_SOAK_ISOLATED"] = str(os.getpid())
        users = [] if with_xdp else ["--map-root-user"]
        os.execvp("unshare", ["unshare", "--net", "--mount", *users, *sys.orig_argv])
    run("ip", "link", "set", "lo", "up")


def _on_etcd(soak, until):
    gentle = [*SPARING_ALL, faults.silence_etcd, faults.ration_descriptors]
    soak.deal(gentle, until(0.1))  # warms up the cache, the pools and the code that handles each fault
    with soak.without_growth(_ALLOWANCE):
        soak.deal(gentle, until(0.45))
    harsh = [*SPARING_THE_SUPERVISOR, *[faults.replace_the_wire] * bool(soak.daemon.wire)]
    with soak.without_growth(_ALLOWANCE, "supervisor"):
        soak.deal(harsh, until(0.6))
    soak.deal([*harsh, *2 * SPARING_NONE, faults.restart_on_a_full_disk], until(0.8))


def _on_the_embedded_store(soak, until):
    to_the_store = [faults.fill_the_disk, faults.restart_on_a_full_disk, faults.kill_the_builder]
    soak.deal([*to_the_store, *SPARING_NONE, faults.ration_descriptors, faults.step_the_clock], until(1))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=10, help="it takes longer if each fault needs that")
    parser.add_argument("--seed", type=int, default=secrets.randbelow(10**6), help="of the faults and their order")
    parser.add_argument("--no-xdp", action="store_true", help="leave AF_XDP out, as for a user who is not root")
    arguments = parser.parse_args()
    with_xdp = is_real_root() and not arguments.no_xdp
    _isolate(with_xdp)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    directory, began = Path(tempfile.mkdtemp(prefix="shardns-soak-")), time.monotonic()
    print(f"Seed {arguments.seed}. The daemon's logs are in {directory}, and stay there after a failure.", flush=True)
    print("Every feature is on." if with_xdp else "AF_XDP is left out. It needs root.", flush=True)
    reports = []
    for store, schedule in (("etcd", _on_etcd), ("embedded", _on_the_embedded_store)):
        soak = Soak(f"Store: {store}", _PACE, arguments.seed)
        with soak.running(directory / store, with_etcd=store == "etcd", with_xdp=with_xdp):
            schedule(soak, lambda share: began + share * arguments.minutes * 60 - time.monotonic())
        reports.append(soak.report)
        if soak.report.is_interrupted:
            break
    print("", *reports, sep="\n")
    if any(report.complaints or report.is_interrupted for report in reports):
        sys.exit(1)
    shutil.rmtree(directory)


if __name__ == "__main__":
    main()
