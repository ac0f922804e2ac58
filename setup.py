"""Compiles the Cython modules and the protobuf messages. All else is in pyproject.toml."""

import os
from pathlib import Path

from Cython.Build import cythonize
from grpc_tools import protoc
from setuptools import Extension, setup

PACKAGES = ("shm", "workers", "appliance")
WELL_KNOWN = Path(protoc.__file__).with_name("_proto")
JOBS = len(os.sched_getaffinity(0))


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
        extra_compile_args=["-O2", "-fno-plt"],
    )
    for path in sources("*.pyx")
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        nthreads=JOBS,
        compiler_directives={"language_level": 3, "cdivision": True, "auto_pickle": False},
    ),
    options={"build_ext": {"parallel": JOBS}},
)
