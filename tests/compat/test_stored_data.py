"""What each release stored opens whole, with its sources at hand or out of reach."""

import base64
import json
import re
import shutil
import tarfile
import tomllib

import pytest

from appliance.config.values import ListenAddress
from tests.compat.full_sample import FILES, serving_sources
from tests.compat.sample import LARGE, RELEASES, Sample

pytestmark = [pytest.mark.namespace, pytest.mark.parametrize("release", sorted(p.name for p in RELEASES.iterdir()))]


@pytest.fixture
def unpack(release, tmp_path, monkeypatch):
    """Returns the release's appliance, not yet started, and what it answered and reported."""

    def unpack(store):
        with tarfile.open(RELEASES / release / f"{store}.tar.xz") as archive:
            archive.extractall(tmp_path, **({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))
        monkeypatch.chdir(tmp_path)
        sample = Sample(tmp_path)
        sample.port = ListenAddress(tomllib.loads(sample.config.read_text())["server"]["listen"][0]).port
        return sample, json.loads((tmp_path / "expected.json").read_text())

    return unpack


def fields_of(recorded, report):
    """The part of a report that the release had too, since fields may be added."""
    if isinstance(recorded, dict) and isinstance(report, dict):
        return {key: fields_of(value, report[key]) for key, value in recorded.items() if key in report}
    if isinstance(recorded, list) and isinstance(report, list) and len(recorded) == len(report):
        return list(map(fields_of, recorded, report))
    return report


def assert_serves_as_before(sample, expected):
    """A new host makes it build the name table again, and so open the parsed form of every source of names."""
    explanations = expected["explanations"]
    for explanation in explanations.values():
        del explanation["reason"]  # the wording is not public
    assert sample.answers(expected["answers"]) == expected["answers"]
    assert sample.contents() == expected["contents"]
    assert fields_of(explanations, sample.reports(explanations)) == explanations
    sample.config.write_text(sample.config.read_text().replace("inline.test", "inline.test new.test"))
    sample.run("reload")  # it fails if a source is out of reach, and applies the configuration all the same
    assert sample.lookup("new.test") == ["192.0.2.1"]
    assert sample.answers(expected["answers"]) == expected["answers"]


def assert_store_is_whole(sample, expected):
    assert fields_of(expected["store"], sample.reports(expected["store"])) == expected["store"]
    assert sample.run("store", "get", "/large").stdout == LARGE
    assert "has a zone already" in sample.run("reverse", "create", "10.3.0.0/24", "{4}.test.").stderr
    assert sample.report("reverse", "override", "10.3.0.2", "new.test")  # it finds the zone by the index of prefixes


def delete_files(sample):
    for name in FILES:
        (sample.directory / name).unlink(missing_ok=True)  # an early release has fewer


def test_a_state_directory_serves_with_its_sources_at_hand(unpack):
    sample, expected = unpack("embedded")
    past = expected.get("past", {})  # it is read before the start, at which old queries are deleted
    assert fields_of(past, sample.reports(past)) == past
    with serving_sources(), sample:
        assert_serves_as_before(sample.start(), expected)
        assert sample.report("reload")
        assert_store_is_whole(sample, expected)


def test_last_good_versions_serve_while_the_files_and_urls_are_gone(unpack):
    sample, expected = unpack("embedded")
    delete_files(sample)
    shutil.rmtree(sample.directory / "state/downloads")
    with sample:
        assert_serves_as_before(sample.start(), expected)


def test_the_downloads_and_the_embedded_store_serve_without_the_segments(unpack):
    sample, expected = unpack("embedded")
    shutil.rmtree(sample.segments)
    with sample:
        assert_serves_as_before(sample.start(), expected)


def test_last_good_versions_serve_while_etcd_is_down(unpack):
    sample, expected = unpack("etcd")
    delete_files(sample)
    with sample:
        assert_serves_as_before(sample.start(), expected)
        assert sample.status()["etcd"]["error"]


def test_the_keys_in_etcd_serve_on_a_new_machine(unpack, request):
    etcd, (sample, expected) = request.getfixturevalue("etcd"), unpack("etcd")
    for key, value in json.loads((sample.directory / "etcd.json").read_text()).items():
        etcd.put(base64.b64decode(key), base64.b64decode(value))
    sample.config.write_text(re.sub(r"endpoints = .*", f'endpoints = ["{etcd.url}"]', sample.config.read_text()))
    shutil.rmtree(sample.directory / "state")
    with serving_sources(), sample:
        sample.start().report("reload")
        assert_serves_as_before(sample, expected)
        assert_store_is_whole(sample, expected)
