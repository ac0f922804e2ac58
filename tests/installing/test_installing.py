"""A wheel and a git URL both give a program that serves outside the checkout, on any CPU."""

import shutil
import site
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.installing.builds import copy_of_checkout, run
from tests.rig.appliance import Appliance
from tests.rig.machine import ROOT

PIP_INSTALL = ["-m", "pip", "install", "--verbose", "--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]


@pytest.fixture
def prefix(tmp_path):
    """A new virtual environment. It borrows our dependencies, but not the .pth file that leads to the checkout."""
    venv.create(tmp_path / "prefix", symlinks=True)
    (packages_in(tmp_path / "prefix") / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    return tmp_path / "prefix"


def packages_in(prefix):
    return Path(sysconfig.get_path("platlib", "venv", {"platbase": prefix}))


def assert_portable(build_log, source):
    compilations = [line.split() for line in build_log.splitlines() if " -c " in line]
    assert len(compilations) == len(list(source.rglob("*.pyx")))
    assert not [flag for words in compilations for flag in words if flag.startswith("-m")]


def assert_complete(prefix, source):
    for pattern in ("appliance/control/web/static/*", "appliance/api/*.proto"):
        wanted = list(source.glob(pattern))
        assert wanted, f"{pattern} matches nothing in {source}"
        for path in wanted:
            assert (packages_in(prefix) / path.relative_to(source)).read_bytes() == path.read_bytes()


def assert_serves(prefix, examples, monkeypatch):
    monkeypatch.chdir(examples)
    with Appliance(examples) as example:
        example.command = [prefix / "bin/shardns"]
        example.config.write_text(example.config.read_text().replace(":5300", f":{example.port}"))
        example.start()
        assert example.lookup("www.example.com") == ["192.0.2.10", "192.0.2.11"]
        assert example.lookup("a.tracker.example") == ["0.0.0.0"]
        assert example.report("status")["ready"]
        mapped = [Path(each.path) for each in example.children("worker")[0].memory_maps()]
        engines = [path for path in mapped if path.match("workers/answering/engine.*.so")]
        assert [path.is_relative_to(prefix) for path in engines] == [True]


def test_a_wheel_built_from_the_sdist_serves_the_example(tmp_path, release, prefix, monkeypatch):
    run(prefix / "bin/python", *PIP_INSTALL, *release.glob("build/deb/wheel/*.whl"), cwd=tmp_path)
    assert_complete(prefix, ROOT)
    assert_serves(prefix, shutil.copytree(release / "examples", tmp_path / "examples"), monkeypatch)


def test_an_install_from_git_serves_the_example(tmp_path, prefix, monkeypatch):
    source = copy_of_checkout(tmp_path / "source")
    git = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "--no-verify", "--message", "Everything"]):
        run(*git, *arguments, cwd=source)
    assert_portable(run(prefix / "bin/python", *PIP_INSTALL, f"git+{source.as_uri()}", cwd=tmp_path), source)
    assert_complete(prefix, source)
    assert_serves(prefix, source / "examples", monkeypatch)
