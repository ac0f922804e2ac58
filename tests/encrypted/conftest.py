import pytest

from tests.rig.connections import Listening


@pytest.fixture
def listening(tmp_path):
    with Listening(tmp_path) as instance:
        yield instance


@pytest.fixture(scope="module")
def shared_listening(tmp_path_factory):
    with Listening(tmp_path_factory.mktemp("listening")) as instance:
        yield instance
