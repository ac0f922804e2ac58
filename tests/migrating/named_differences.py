"""Decides whether a difference between two answers is one that a note of the converter announced.

Each kind of note excuses only the difference that it describes, and only for the names that its line is about.
"""

import re
from pathlib import Path
from typing import NamedTuple

from tests.migrating.side_by_side import Answer


class Difference(NamedTuple):
    name: str
    type: str
    theirs: Answer
    ours: Answer

    def only_rcode(self, theirs, ours):
        return self.theirs.rcode == theirs and self.theirs._replace(rcode=ours) == self.ours

    def is_in(self, *domains):
        return any(domain == "#" or f".{self.name}".endswith(f".{domain.lstrip('*.')}") for domain in domains)

    def reaches(self, owner):
        """Whether the question is for this absolute name, or a CNAME leads to it."""
        return owner in (f"{self.name}.", *self.theirs.data, *self.ours.data)


def _domains(line):
    return line.lower().split("/")[1:-1]


def _first_field(line):
    return line.partition("=")[2].partition(",")[0]


def _owner(reason):
    return re.search(r"records? of (\S+)", reason)[1]


def _is_followed_cname(found, line, _):
    chain = found.theirs.records
    is_alone = chain and all(rtype == "CNAME" for _, rtype, _, _ in chain) and set(chain) <= set(found.ours.records)
    return found.name == _first_field(line) and found.type != "CNAME" and (is_alone or found.ours.rcode == "REFUSED")


def _is_longer_label(found, line, _):
    ending = _domains(line)[0].lstrip("*")
    return found.name.endswith(ending) and not found.is_in(ending)


def _is_less_filtered(found, *_):
    is_expected = found.name.startswith(("mixed.", "documentation."))
    return is_expected and found.ours.records and found.theirs == found.ours._replace(records=[])


def _is_expanded_host(found, *_):
    names = (f".{found.name}.", *found.theirs.data, *found.ours.data)
    return any(re.search(r"(^|\.)(nas|printer)(\.e)?\.lan\.$|^\.(e\.)?lan\.$", name) for name in names)


_EXCUSES = {
    "a type without an address gets NODATA": lambda found, line, _: (
        found.is_in(*_domains(line)) and found.only_rcode("NXDOMAIN", "NOERROR")
    ),
    "NXDOMAIN for a name in its domains": lambda found, line, _: (
        found.is_in(*_domains(line)) and found.ours.asked and found.only_rcode("NOERROR", "NXDOMAIN")
    ),
    "other types for its name and those above it": lambda found, line, _: (
        f".{_first_field(line)}".endswith(f".{found.name}") and found.only_rcode("NXDOMAIN", "NOERROR")
    ),
    "where dnsmasq gives the CNAME alone": _is_followed_cname,
    "all get the lowest of their TTLs": lambda found, _, reason: (
        found.reaches(_owner(reason)) and found.theirs.untimed == found.ours.untimed
    ),
    "hides the": lambda found, _, reason: found.reaches(_owner(reason)),
    "in private reverse zones are held back": lambda found, *_: (
        (found.is_in("64.100.in-addr.arpa") or (found.is_in("in-addr.arpa") and found.type != "PTR"))
        and not found.ours.asked
    ),
    "only A and AAAA queries are held back": lambda found, *_: "." not in found.name,
    "to mean // as well": lambda found, *_: "." not in found.name,
    "denied instead of refused": lambda found, *_: (
        found.only_rcode("REFUSED", "NXDOMAIN") or found.only_rcode("REFUSED", "NOERROR")
    ),
    "above a host's PTR record": lambda found, *_: (
        found.name == "1.168.192.in-addr.arpa" and found.only_rcode("NXDOMAIN", "NOERROR")
    ),
    "no longer label that ends like it": _is_longer_label,
    "loses its private addresses": _is_less_filtered,
    "expand-hosts puts every host": _is_expanded_host,
}


def note_for(difference, notes):
    """Return the note that announced a difference, or None."""
    for note in notes:
        line = Path(note.source).read_text().split("\n")[note.line - 1] if note.line else ""
        if any(words in note.reason and fits(difference, line, note.reason) for words, fits in _EXCUSES.items()):
            return note
    return None
