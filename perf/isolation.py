"""Keeping a benchmark's traffic to itself."""

import os
import shutil
import subprocess
import sys


def enter_private_network(tools: dict[str, str]) -> None:
    """Start this program again in a network namespace that has only loopback. `tools` maps programs to packages."""
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed shardns has its bytecode
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    if missing := [package for tool, package in {"ip": "iproute2", **tools}.items() if not shutil.which(tool)]:
        sys.exit(f"Missing programs. To install them on Debian: sudo apt-get install {' '.join(missing)}")
    if os.environ.get("SHARDNS_PERF_ISOLATED") != str(os.getpid()):
        os.environ["SHARDNS_PERF_ISOLATED"] = str(os.getpid())
        os.execvp("unshare", ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else []), *sys.orig_argv])
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
