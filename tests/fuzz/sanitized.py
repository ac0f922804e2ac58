"""A second build of the compiled modules, with sanitizers and coverage counters, and the means to load it."""

import hashlib
import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build/fuzz"
PACKAGES = ("shm", "workers", "appliance")

_MODULES = BUILD / "modules"
_PRELOADED = [_MODULES / "clock.so", _MODULES / "kernel.so"]  # each is built from the C file of its name
_WRAPPED = ("clock_gettime", "time", "connect", "getrandom", "timerfd_create", "timerfd_settime")
_IGNORED = _MODULES / "ignored.txt"
_NOT_OURS = "fun:__Pyx*\nfun:__pyx_pymod_*\nfun:Py*\nfun:_Py*\n"  # Cython's and Python's own functions
_COMPILE = ["clang", "-c", "-fPIC", "-w"]
# Linking is a separate step without the sanitizer flags, since atheris provides the sanitizers' runtime.
_LINK = ["clang", "-shared", *(f"-Wl,--wrap={function}" for function in _WRAPPED)]
_SANITIZED = [
    *(
        "-O0",
        "-gdwarf-4",
        "-gline-tables-only",
        "-fwrapv",
        "-DNDEBUG",
        "-D_GNU_SOURCE",
        f"-I{sysconfig.get_path('include')}",
    ),
    *("-fsanitize=address,undefined", "-fno-sanitize-recover=all", f"-fsanitize-ignorelist={_IGNORED}"),
    *("-fsanitize-coverage=inline-8bit-counters,pc-table,trace-cmp", f"-fsanitize-coverage-ignorelist={_IGNORED}"),
]


def build():
    if not shutil.which("clang") or not importlib.util.find_spec("atheris"):
        sys.exit("Fuzzing needs clang, which tools/install-test-tools.sh gets, and the Python package atheris.")
    generated = {name: ROOT / "build/cython" / source.with_suffix(".c") for name, source in _sources().items()}
    if _is_stale(generated.values()):  # any setup.py command generates the C; this one does nothing else
        subprocess.run([sys.executable, "setup.py", "--version"], cwd=ROOT, stdout=subprocess.DEVNULL, check=True)
    _MODULES.mkdir(parents=True, exist_ok=True)
    _IGNORED.write_text(_NOT_OURS)
    jobs = [(Path(__file__).with_name(f"{library.stem}.c"), library, []) for library in _PRELOADED]
    jobs += [(source, _MODULES / f"{name}.so", _SANITIZED) for name, source in generated.items()]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        list(pool.map(lambda job: _compile(*job), jobs))


def environment():
    """Return the environment in which Python can load the sanitized build.

    It inherits none of the caller's variables, since a fuzzed Corefile could read them.
    """
    runtime = Path(importlib.util.find_spec("atheris").origin).parents[1] / "asan_with_fuzzer.so"
    return {
        "PATH": os.defpath,
        "LD_PRELOAD": ":".join(map(str, [runtime, *_PRELOADED])),
        "ASAN_OPTIONS": "detect_leaks=0:quarantine_size_mb=16:malloc_context_size=2:allow_addr2line=1",
        "UBSAN_OPTIONS": "print_stacktrace=1",
        "PYTHONMALLOC": "malloc",  # Python's own allocator leaves no gaps between objects
        "PYTHONHASHSEED": "0",
        "PYTHONPATH": str(ROOT),
        "PYTHONUTF8": "1",
    }


class Finder:
    """Makes imports find the sanitized build of each compiled module. Put it at the front of `sys.meta_path`."""

    def __init__(self):
        self._names = set(_sources())

    def find_spec(self, name, path, target=None):
        return importlib.util.spec_from_file_location(name, _MODULES / f"{name}.so") if name in self._names else None


def _sources():
    paths = (path.relative_to(ROOT) for package in PACKAGES for path in (ROOT / package).rglob("*.pyx"))
    return {".".join(path.with_suffix("").parts): path for path in paths}


def _is_stale(generated):
    paths = (path for package in PACKAGES for path in (ROOT / package).rglob("*"))
    changed = max(path.stat().st_mtime for path in paths if path.suffix in (".pyx", ".pxd", ".pxi"))
    return not all(path.exists() for path in generated) or max(path.stat().st_mtime for path in generated) < changed


def _compile(source, library, flags):
    compiled, stamp = library.with_suffix(".o"), library.with_suffix(".stamp")
    commands = [*_COMPILE, *flags, source, "-o", compiled], [*_LINK, compiled, "-o", library]
    digest = hashlib.sha256(repr((commands, _NOT_OURS)).encode() + source.read_bytes()).hexdigest()
    if not (library.exists() and stamp.exists() and stamp.read_text() == digest):
        stamp.unlink(missing_ok=True)
        for command in commands:
            subprocess.run(command, check=True)
        stamp.write_text(digest)
