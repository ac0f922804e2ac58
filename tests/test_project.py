"""The tree's own rules, and the examples that it ships."""

import re
import shutil
import subprocess
import sys
import tomllib
import typing

import pytest

from appliance.config.schema import Config, Section
from tests.rig.appliance import Appliance
from tests.rig.machine import ROOT

MAY_IMPORT = {"shm": {"shm"}, "workers": {"shm", "workers"}, "appliance": {"shm", "workers", "appliance"}}
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [text for page in PAGES for text in re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL)]


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_go_one_way(package):
    sources = [path for path in (ROOT / package).rglob("*") if path.suffix in (".py", ".pyi", ".pyx", ".pxd")]
    statement = re.compile(r"^ *(?:from|c?import) (\w+)", re.MULTILINE)
    imported = {name for path in sources for name in statement.findall(path.read_text())}
    assert imported & {*MAY_IMPORT, "perf", "tests"} == MAY_IMPORT[package]


def test_the_supervisor_can_fork_safely():
    probe = (
        "import sys, psutil, appliance.cli.main, appliance.supervisor.starting;"
        "print(psutil.Process().num_threads(), {'grpclib', 'uvloop'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "1 set()\n"


@pytest.mark.namespace
def test_the_example_serves_as_it_is(tmp_path):
    with Appliance(shutil.copytree(ROOT / "examples", tmp_path / "copy", ignore=lambda *_: ["state"])) as example:
        example.port = 5300
        example.start()
        assert example.lookup("www.example.com") == ["192.0.2.10", "192.0.2.11"]
        assert example.lookup("a.tracker.example") == ["0.0.0.0"]


@pytest.mark.namespace
@pytest.mark.parametrize("text", EXAMPLES, ids=range(len(EXAMPLES)))
def test_every_configuration_in_the_docs_serves(tmp_path, monkeypatch, text):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    with Appliance(shutil.copytree(ROOT / "examples", tmp_path / "copy", ignore=lambda *_: ["state"])) as example:
        example.config.write_text(text)
        status = example.start().status()
        assert status["ready"]
        assert len(status["sources"]) >= len(tomllib.loads(text).get("blocklist", []))


def test_every_key_is_documented():
    page = (ROOT / "docs/configuration.md").read_text()
    for name, annotation in typing.get_type_hints(Config).items():
        (section,) = (kind for kind in Section.__subclasses__() if re.search(rf"\b{kind.__name__}\b", str(annotation)))
        text = re.search(rf"^## `\[+{name}]+`\n(.*?)(?=^## |\Z)", page, re.DOTALL | re.MULTILINE)[1]
        assert set(re.findall(r"^\| `(\w+)`", text, re.MULTILINE)) == set(section.__struct_fields__)
