"""The process that runs under the sanitizers.

It imports everything once, and forks for each target because libFuzzer never returns.
"""

import contextlib
import ctypes
import gc
import io
import json
import logging
import os
import pkgutil
import random
import re
import secrets
import sys
import tempfile
import traceback
from pathlib import Path
from types import SimpleNamespace

import atheris

from tests.fuzz import clock, sanitized
from tests.fuzz.targets import TARGETS

_PARSERS = ("appliance.sources.", "appliance.convert.", "appliance.sources.domain_names", "appliance.config.values")
_FRAMINGS = ("workers.forwarding.outbox", "workers.forwarding.streams.pipeline", "workers.forwarding.streams.http")
_GUIDING = (
    *_PARSERS,
    *_FRAMINGS,
    "appliance.keys.",
    "shm.segment",
    "shm.blocklist.rules",
    "workers.transfers.outgoing",
)
_NOISE = re.compile(r"^(?:#\d+\t|INFO: |0x).*\n|^==.*fuzz target exited\n(?: +#.*\n)*", re.MULTILINE)
_STALL_SECONDS = 60  # the time limit for one input, which normally takes milliseconds


def load(names):
    """Import the targets, and return their classes by name.

    Coverage counters are slow to add, so the only Python modules that get them are those in _GUIDING, mostly parsers.
    """
    files = (path for package in sanitized.PACKAGES for path in (sanitized.ROOT / package).rglob("*.py"))
    modules = (".".join(path.relative_to(sanitized.ROOT).with_suffix("").parts) for path in files)
    others = [name.removesuffix(".__init__") for name in modules if not name.startswith(_GUIDING)]
    sys.meta_path.insert(0, sanitized.Finder())
    chatter = contextlib.redirect_stderr(io.StringIO())  # atheris prints the name of each module that it instruments
    with chatter, atheris.instrument_imports(include=sanitized.PACKAGES, exclude=others):
        pkgutil.resolve_name("tests.fuzz.fences.fence_segments")()
        return {name: pkgutil.resolve_name(f"tests.fuzz.{TARGETS[name].place}") for name in names}


def fuzz(name, target_class, order):
    """Run libFuzzer on one target. This never returns: libFuzzer ends the process."""
    random.seed(0)  # not the run's seed, so that a saved input is replayed with the same hash key
    secrets.token_bytes, secrets.randbits = random.randbytes, random.getrandbits
    clock.stop()
    logging.disable()
    target = target_class()
    # Otherwise the timing of the builder's threads would decide when the next collection happens. A collection covers
    # edges of its own, so runs would not repeat.
    gc.collect()
    gc.freeze()
    flags = {
        "timeout": _STALL_SECONDS,
        "detect_leaks": 0,
        "print_funcs": 0,
        "artifact_prefix": f"{sanitized.BUILD}/{name}-",
    }
    if order.replay:
        inputs = order.replay
    else:
        flags |= {"seed": order.seed, "max_len": target.max_size, "len_control": 0, "reload": 0, **write_hints(target)}
        runs = TARGETS[name].runs if order.short else order.runs
        # Values from comparisons make good mutations, but they include memory addresses, which differ from run to run.
        # A run that is bounded by count must be repeatable, so it does not use them.
        flags |= {"runs": runs, "use_cmp": 0} if runs else {"max_total_time": order.seconds or TARGETS[name].seconds}
        inputs = Path("corpus") if runs else sanitized.BUILD / "corpus" / name
        inputs.mkdir(parents=True, exist_ok=True)
    atheris.Setup([name, *(f"-{flag}={value}" for flag, value in flags.items()), str(inputs)], target.check)
    atheris.Fuzz()


def write_hints(target):
    """Write the target's seeds and dictionary to files, and return the libFuzzer flags that name them.

    The seeds are listed one by one, since the order of a directory's files differs between file systems.
    """
    files = [f"seed-{number}" for number in range(len(target.seeds))]
    for file, seed in zip(files, target.seeds, strict=True):
        assert len(seed) <= target.max_size
        Path(file).write_bytes(seed)
    Path("words").write_text("".join('"' + "".join(f"\\x{byte:02x}" for byte in word) + '"\n' for word in target.words))
    return {"seed_inputs": ",".join(files), "dict": "words"}


def log_of(name):
    return sanitized.BUILD / f"{name}.log"


def start(name, target_class, order):
    """Fuzz one target in a child process, and return its pid."""
    if not (child := os.fork()):
        try:
            os.dup2(os.open(log_of(name), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644), 1)
            os.dup2(1, 2)
            os.chdir(tempfile.mkdtemp())
            fuzz(name, target_class, order)
        except Exception:
            traceback.print_exc()
        finally:
            ctypes.CDLL(None).exit(1)  # C's exit() makes libFuzzer save the input that it was running
    return child


def finish_one(running, order):
    """Wait for one of the children, whose targets' names are in `running`. Return True if it has found nothing."""
    child, status, usage = os.wait4(-1, 0)
    name = running.pop(child)
    text = log_of(name).read_text(errors="replace")
    if status:
        print(f"{name} FAILED", _NOISE.sub("", text), sep="\n", flush=True)
    elif order.replay:
        print(f"{name} passes", flush=True)
    else:
        inputs, edges, kept = map(int, re.search(r"#(\d+)\tDONE +cov: (\d+) .*corp: (\d+)", text).groups())
        seconds = usage.ru_utime + usage.ru_stime
        print(f"{name:16}{inputs:12,} inputs{edges:8,} edges{kept:8,} kept{seconds:8.1f} s of CPU", flush=True)
    return not status


def main():
    order = SimpleNamespace(**json.loads(sys.argv[1]))
    print(f"seed {order.seed}; logs and failing inputs go to {sanitized.BUILD}", flush=True)
    running, passed = {}, []
    for name, target in load(order.targets or TARGETS).items():
        if len(running) == len(os.sched_getaffinity(0)):
            passed.append(finish_one(running, order))
        running[start(name, target, order)] = name
    while running:
        passed.append(finish_one(running, order))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
