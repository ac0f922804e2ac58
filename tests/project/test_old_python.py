"""The product avoids what is broken in the oldest Python that it supports, which is Debian 12's 3.11.2."""

import re

from tests.rig.machine import ROOT

POSSESSIVE_GROUP = re.compile(r"""\br[bf]?["'].*(?<!\\)\)(?:[*+?]|\{[\d,]+})\+""")


def test_no_regex_repeats_a_group_possessively():
    """Before 3.11.5, such a group keeps what its last, failed repetition has consumed."""
    assert POSSESSIVE_GROUP.search('re.compile(r"(?:a|bc)*+")')
    sources = [path for package in ("appliance", "shm", "workers") for path in (ROOT / package).rglob("*.py*")]
    assert [
        path for path in sources if path.suffix in (".py", ".pyx") and POSSESSIVE_GROUP.search(path.read_text())
    ] == []
