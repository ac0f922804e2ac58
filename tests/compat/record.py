"""Records the samples and the public surface of the commit that is checked out. Run it once for each release."""

import contextlib
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from perf.rig.isolation import enter_private_network
from tests.compat.full_sample import (
    EXPLAIN_COMMANDS,
    PAST_QUERY,
    QUESTIONS,
    STORE_COMMANDS,
    FullSample,
    serving_sources,
)
from tests.compat.sample import HISTORY_COMMANDS, RELEASES, write_json
from tests.compat.stored_names import stored_names
from tests.compat.surface import surface
from tests.rig.etcd import Etcd, encode, etcd_binary
from tests.rig.machine import ROOT, eventually


@contextlib.contextmanager
def scratch_directory():
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name):
        yield Path(name)


@contextlib.contextmanager
def running_etcd():
    with tempfile.TemporaryDirectory() as name, contextlib.closing(Etcd(etcd_binary("pypi"), Path(name))) as etcd:
        etcd.start()
        yield etcd


def record_sample(archive, etcd=None):
    """The archive has the configuration, the files, the state directory, etcd's keys, and what was answered."""
    with scratch_directory() as directory:
        with serving_sources(), FullSample(directory) as sample:
            sample.write_files()
            sample.configure(etcd.section if etcd else "")
            sample.fill_store()
            sample.start()
            eventually(lambda: all(source["rules"] for source in sample.status()["sources"]))
            sample.report("reload")
            sample.fill_history()
            commands = STORE_COMMANDS + ([] if etcd else HISTORY_COMMANDS)
            expected = {
                "answers": sample.answers(QUESTIONS),
                "contents": sample.contents(),
                "store": sample.reports(commands),
                "explanations": sample.reports(EXPLAIN_COMMANDS),
                "past": sample.reports([PAST_QUERY]),
            }
        write_json(directory / "expected.json", expected)
        if etcd:
            pairs = etcd.call("kv/range", key=encode("/"), range_end=encode("0"))["kvs"]
            write_json(directory / "etcd.json", {pair["key"]: pair.get("value", "") for pair in pairs})
        (directory / "log").unlink()
        with tarfile.open(archive, "w:xz") as tar:
            for path in sorted(directory.iterdir()):
                tar.add(path, path.name)


def main():
    enter_private_network({"git": "git"})
    git = ["git", "-C", ROOT]
    if subprocess.check_output([*git, "status", "--porcelain", "appliance", "shm", "workers"]):
        sys.exit("The product has changes that are not committed, so this tree is no release.")
    folder = RELEASES / subprocess.check_output([*git, "rev-parse", "--short=7", "HEAD"], text=True).strip()
    folder.mkdir(parents=True)
    record_sample(folder / "embedded.tar.xz")
    with running_etcd() as etcd:
        record_sample(folder / "etcd.tar.xz", etcd)
    (folder / "stored.txt").write_text("".join(f"{line}\n" for line in stored_names()))
    with running_etcd() as etcd, scratch_directory() as directory:
        (folder / "surface.txt").write_text("".join(f"{line}\n" for line in surface(directory, etcd)))
    print(f"Recorded {folder}")


if __name__ == "__main__":
    main()
