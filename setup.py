"""Compiles the Cython modules and the protobuf messages. All else is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from grpc_tools import protoc
from setuptools import Extension, setup

PACKAGES = ("shm", "workers", "appliance")
WELL_KNOWN = Path(protoc.__file__).with_name("_proto")
JOBS = len(os.sched_getaffinity(0))
# The C is kept by the hash of its sources, so a build from a copy of this tree can borrow it.
CACHE = os.environ.get("CYTHON_CACHE_DIR", "build/cython-cache")
# These follow CFLAGS on the command line, so they must give way to it here. Python's -O3 and -g are slow to build.
OPTIMISATION = [] if "-O" in os.environ.get("CFLAGS", "") else ["-O2", "-g1"]


def sources(pattern: str) -> list[Path]:
    return sorted(path for package in PACKAGES for path in Path(package).rglob(pattern))


for proto in sources("*.proto"):
    if protoc.main(["protoc", "-I.", f"-I{WELL_KNOWN}", "--python_out=.", "--pyi_out=.", str(proto)]):
        raise SystemExit(f"cannot compile {proto}")

extensions = [
    Extension(
        ".".join(path.with_suffix("").parts),
        [str(path)],
        define_macros=[("_GNU_SOURCE", "1")],
        # No -march: a wheel must run on every CPU of its architecture.
        extra_compile_args=[*OPTIMISATION, "-fwrapv", "-fno-plt"],
    )
    for path in sources("*.pyx")
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        cache=CACHE,
        nthreads=JOBS,
        compiler_directives={"language_level": 3, "cdivision": True, "auto_pickle": False},
    ),
    options={"build_ext": {"parallel": JOBS}},
)
