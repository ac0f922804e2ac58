"""A converted file gives the answers that the real dnsmasq gives, or the converter says what will differ.

SHARDNS_CONVERT_SEEDS=2000 tries that many generated configurations in place of the usual few.
"""

import contextlib
import os

import pytest

from tests.migrating.generated_files import GeneratedFiles
from tests.migrating.named_differences import Difference, note_for
from tests.migrating.side_by_side import SideBySide
from tests.rig.machine import require

SEEDS = int(os.environ.get("SHARDNS_CONVERT_SEEDS", "24"))


@pytest.fixture(scope="module")
def both(shared_appliance):
    require("dnsmasq", "dnsmasq-base")
    with contextlib.closing(SideBySide(shared_appliance)) as servers:
        yield servers


def written(both, tmp_path, text):
    (tmp_path / "dnsmasq.conf").write_text(f"server={both.servers[0][0]}\n{text}")
    return tmp_path / "dnsmasq.conf"


@pytest.mark.parametrize("seed", range(SEEDS))
def test_a_generated_configuration(both, tmp_path, seed):
    files = GeneratedFiles(seed, tmp_path, both.servers)
    with both.running(files.path):
        answers = both.compare(files.questions())
    found = [Difference(*question, *pair) for question, pair in answers.items() if pair[0] != pair[1]]
    assert [difference for difference in found if not note_for(difference, both.notes)] == []


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "address=/ads.example/0.0.0.0\nserver=/ok.ads.example/#",
            {"www.ads.example A": "0.0.0.0", "www.ads.example AAAA": "3fff::1", "www.ok.ads.example A": "198.18.0.1"},
        ),
        (
            "address=/video.example/::\nserver=/video.example/#",
            {"www.video.example A": "198.18.0.1", "www.video.example AAAA": "::"},
        ),
        (
            "address=/#/0.0.0.0\nserver=/school.example/#",
            {"www.games.example A": "0.0.0.0", "www.school.example A": "198.18.0.1"},
        ),
        (
            "synth-domain=dyn.example,198.18.4.0/24,ip-\nsynth-domain=six.example,3fff:4::/64",
            {
                "ip-198-18-4-9.dyn.example A": "198.18.4.9",
                "9.4.18.198.in-addr.arpa PTR": "ip-198-18-4-9.dyn.example.",
                "3fff-4--9.six.example AAAA": "3fff:4::9",
            },
        ),
        (
            "mx-target=mail.example\nmx-host=a.example\ninterface-name=self.lan,lo/4",
            {"a.example MX": "1 mail.example.", "self.lan A": "127.0.0.1", "1.0.0.127.in-addr.arpa PTR": "self.lan."},
        ),
    ],
    ids=["an exception", "one family", "every name", "synthetic names", "defaults from elsewhere"],
)
def test_both_give_the_same(both, tmp_path, text, expected):
    with both.running(written(both, tmp_path, text)):
        answers = both.compare([tuple(question.split()) for question in expected])
    assert {" ".join(question): ours.data for question, (_, ours) in answers.items()} == {
        question: [data] for question, data in expected.items()
    }
    assert [theirs for theirs, _ in answers.values()] == [ours for _, ours in answers.values()]


@pytest.mark.parametrize(
    ("text", "name", "ttl"),
    [
        ("min-cache-ttl=600", "short.test", 600),
        ("min-cache-ttl=9000", "short.test", 3600),
        ("max-cache-ttl=100", "long.test", 100),
        ("max-cache-ttl=1000\nmax-ttl=50", "long.test", 50),
        ("max-ttl=0", "long.test", 200_000),
    ],
)
def test_a_cached_answer_has_the_same_ttl(both, tmp_path, text, name, ttl):
    with both.running(written(both, tmp_path, text), cache=True):
        both.compare([(name, "A")])
        theirs, ours = both.compare([(name, "A")])[name, "A"]
    assert not theirs.asked
    assert [theirs.records[0][3], ours.records[0][3]] == pytest.approx([ttl, ttl], abs=10)
