"""Which code may import which. docs/architecture.md shows the same order."""

import graphlib
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest

from tests.rig.machine import ROOT

# Each may import only those after it. The processes come first, each before those that it starts or runs.
LAYERS = [
    "appliance.__main__",
    "appliance.cli",
    "appliance.supervisor",
    "appliance.control",
    "appliance.builder",
    "appliance.firewall",
    "appliance.recorder",
    "appliance.xdp",
    "appliance.routing",
    "appliance.convert",
    "appliance.protocol",
    "appliance.api",
    "appliance.keys",
    "appliance.store",
    "appliance.config",
    "appliance.system",
    "appliance.sources",
    "appliance.errors",
    "workers",
    "shm",
]
PACKAGES = ("appliance", "workers", "shm", "perf", "tests")
STATEMENT = re.compile(r"^ *(?:from ([\w.]+) c?import (\([^)]*\)|.*)|c?import ([\w.]+))", re.MULTILINE)


def imports_in(root):
    """Every pair of an importing and an imported module, including late imports, type-only imports and cimports."""
    suffixes = (".py", ".pyi", ".pyx", ".pxd")
    paths = [path for package in PACKAGES for path in (root / package).rglob("*") if path.suffix in suffixes]
    names = {path: ".".join(path.relative_to(root).with_suffix("").parts) for path in paths}
    modules, pairs = set(names.values()), set()
    for path, name in names.items():
        for origin, members, whole in STATEMENT.findall(path.read_text()):
            assert not origin.startswith("."), f"{path} has a relative import"
            candidates = [whole, origin, *(f"{origin}.{member}" for member in re.findall(r"\w+", members))]
            pairs |= {(name, candidate) for candidate in candidates if candidate in modules and candidate != name}
    return pairs


def cycles_in(imports):
    """For each folder, a circle of imports among its modules and its subfolders, each taken as a whole."""
    graphs = defaultdict(lambda: defaultdict(set))
    for importer, imported in imports:
        ours, theirs = importer.split("."), imported.split(".")
        depth = next(at for at, (one, other) in enumerate(zip(ours, theirs, strict=False)) if one != other)
        graphs[".".join(ours[:depth])][ours[depth]].add(theirs[depth])
    cycles = {}
    for folder, graph in graphs.items():
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            cycles[folder] = set(error.args[1])
    return cycles


def is_in(module, *folders):
    return f"{module}.".startswith(tuple(f"{folder}." for folder in folders))


@pytest.fixture(scope="module")
def imports():
    """Those of the product."""
    return {pair for pair in imports_in(ROOT) if not is_in(pair[0], "perf", "tests")}


def test_nothing_imports_in_a_circle(imports):
    assert cycles_in(imports) == {}


def test_a_circle_is_found_through_every_form_of_import(tmp_path):
    files = {
        "shm/a/one.pxd": "from shm.b cimport (\n    two,\n)\n",
        "shm/b/two.py": "def late():\n    import shm.three\n",
        "shm/three.pyi": "from shm.a.other import X  # not the module that imports shm.b\n",
        "shm/a/other.py": "",
    }
    for name, text in files.items():
        Path(tmp_path, name).parent.mkdir(parents=True, exist_ok=True)
        Path(tmp_path, name).write_text(text)
    assert cycles_in(imports_in(tmp_path)) == {"shm": {"a", "b", "three"}}


def test_no_layer_imports_one_above_it(imports):
    def layer(module):
        found = [number for number, name in enumerate(LAYERS) if is_in(module, name)]
        assert found, f"{module} is in no layer"
        return found[0]

    assert sorted((one, other) for one, other in imports if layer(other) < layer(one)) == []


@pytest.mark.parametrize("process", ["appliance.control", "appliance.builder"])
def test_the_parts_of_a_process_do_not_import_it_back(imports, process):
    of_parts = [(one, other) for one, other in imports if is_in(one.rpartition(".")[0], process)]
    of_parts = [(one, other) for one, other in of_parts if one.rpartition(".")[0] != process]
    assert of_parts
    assert sorted((one, other) for one, other in of_parts if other.rpartition(".")[0] == process) == []


def test_the_steps_of_the_builder_know_no_kind_of_data(imports):
    steps = [f"appliance.builder.{step}" for step in ("plan", "fetch", "compile", "publish", "builder")]
    users = {importer for importer, imported in imports if is_in(imported, "appliance.builder.kinds")}
    assert users
    assert sorted(module for module in users if is_in(module, *steps)) == []


def test_the_supervisor_can_fork_safely():
    probe = (
        "import sys, psutil, appliance.cli.arguments, appliance.supervisor.startup, workers.worker;"
        "print(psutil.Process().num_threads(), {'grpclib', 'uvloop'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "1 set()\n"


def loaded_with(*modules):
    probe = (
        f"import sys, appliance.cli.arguments, appliance.supervisor.startup, {', '.join(modules)}; print(*sys.modules)"
    )
    return set(subprocess.check_output([sys.executable, "-c", probe], text=True).split())


def test_what_is_not_configured_is_not_imported():
    large = {"cryptography", "dns", "dnslib", "httpx", "h11", "maxminddb", "prometheus_client", "psutil", "re2"}
    assert loaded_with("appliance.control.process", "workers.worker") & {*large, "appliance.recorder.chunks"} == set()


def test_the_builder_starts_without_the_libraries_of_the_workers_and_the_metrics():
    assert (
        loaded_with("appliance.control.process", "appliance.control.web.site") & {"trio", "prometheus_client"} == set()
    )
