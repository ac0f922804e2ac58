"""The shipped units, as systemd's own analysis sees them."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.rig.machine import ROOT, require


@pytest.fixture(params=["plain", "firewall-and-icmp.conf", "xdp.conf"])
def units(request, tmp_path):
    require("systemd-analyze", "systemd")
    for name in ("shardns.service", "shardns.socket"):
        (tmp_path / name).write_text((ROOT / "systemd" / name).read_text().replace("/opt/shardns", sys.prefix))
    if request.param != "plain":
        (tmp_path / "shardns.service.d").mkdir()
        shutil.copy(ROOT / "systemd" / request.param, tmp_path / "shardns.service.d")
    return tmp_path


def analyze(*arguments):
    result = subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def test_the_units_are_valid(units):
    assert "shardns" not in analyze("verify", units / "shardns.service", units / "shardns.socket")


def test_the_service_is_little_exposed(units):
    report = analyze("security", "--offline=true", units / "shardns.service")
    most = 2.5 if (units / "shardns.service.d/xdp.conf").exists() else 2.0
    assert float(re.search(r"exposure level for shardns.service: ([\d.]+)", report)[1]) <= most
    assert ("has network configuration privileges" in report) == (units / "shardns.service.d").exists()
