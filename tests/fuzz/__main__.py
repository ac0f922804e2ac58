"""Builds with sanitizers, and fuzzes one target on each core at a time. The status is 1 if anything was found."""

import argparse
import json
import os
import secrets
import subprocess
import sys
import tempfile

from tests.fuzz import sanitized
from tests.fuzz.targets import TARGETS


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"any of {', '.join(TARGETS)}; by default all")
    length = parser.add_mutually_exclusive_group()
    length.add_argument(
        "--seconds", type=int, help="for each target; by default 600 for a compiled wire parser, else 60"
    )
    length.add_argument("--runs", type=int, help="so many inputs for each target, starting from its seeds alone")
    length.add_argument("--short", action="store_true", help="like --runs, with each target's own small number")
    length.add_argument("--replay", type=os.path.abspath, metavar="FILE", help="only this input")
    parser.add_argument("--seed", type=int, default=1 + secrets.randbelow(2**31), help="by default a random one")
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - set(TARGETS):
        parser.error(f"no such target: {', '.join(sorted(unknown))}")
    if min(number for number in (arguments.seed, arguments.seconds, arguments.runs) if number is not None) < 1:
        parser.error("--seconds, --runs and --seed are at least 1")
    return arguments


def main():
    order = json.dumps(vars(parse_arguments()))
    sanitized.build()
    # Keep the scratch directory in memory: most inputs cause a segment to be written, and segments are fsynced.
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as scratch:
        environment = {**sanitized.environment(), "TMPDIR": scratch}
        return subprocess.call([sys.executable, "-m", "tests.fuzz.runner", order], cwd=scratch, env=environment)


if __name__ == "__main__":
    sys.exit(main())
