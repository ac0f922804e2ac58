"""The converters take relative paths from the working directory, so each test has its own."""

import pytest


@pytest.fixture(autouse=True)
def _in_own_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
