"""Blocklists in hosts, plain and `*.x` form, which may be mixed in one list."""

import re
from collections.abc import Iterator
from typing import Literal

from appliance.domain_names import WILDCARD_LABEL, name_text, parent, parse_address, parse_name, parse_owner
from appliance.errors import quoted
from appliance.sources.blocklist_scan import scan_common_lines
from appliance.sources.text import Document, Skip, line_text, read_lines
from shm.block_index import BlockIndexWriter, Policy

Match = Literal["auto", "exact", "subdomains"]

OWN_NAME = "names the machine itself"

_POLICIES = {  # for a plain name, and for *.x
    "auto": (Policy.EXACT, Policy.SUFFIX),
    "exact": (Policy.EXACT, Policy.EXACT),
    "subdomains": (Policy.SUFFIX, Policy.SUFFIX),
}
_BOILERPLATE = frozenset(
    parse_name(name)
    for name in (
        *("localhost.localdomain", "localdomain", "local", "broadcasthost"),
        *("localhost4", "localhost4.localdomain4", "localhost6", "localhost6.localdomain6"),
        *("ip6-localhost", "ip6-loopback", "ip6-localnet", "ip6-mcastprefix"),
        *("ip6-allnodes", "ip6-allrouters", "ip6-allhosts"),
    )
)
_LOCALHOST = parse_name("localhost")
# A # inside a word starts no comment here: example.com##.banner is a browser's rule, and must not block example.com.
_COMMENT = re.compile(r"^\s*[#!;]|\s#")


def read_blocklist(document: Document, match: Match, index: BlockIndexWriter) -> Iterator[Skip]:
    """Add the document's rules to `index`, and yield each line that could not be used whole."""
    plain, starred = _POLICIES[match]
    for first, chunk in read_lines(document):
        for number, line in scan_common_lines(chunk, first, index, plain, starred):
            owners, fault = parse_line(line)
            for owner in owners:
                wildcard = owner.startswith(WILDCARD_LABEL)
                index.add(parent(owner) if wildcard else owner, starred if wildcard else plain)
            if fault:
                yield Skip(document.label, number, fault)


def parse_line(line: bytes) -> tuple[list[bytes], str | None]:
    """The line's usable names, and what was wrong with the first that is not."""
    text = _COMMENT.split(line_text(line), maxsplit=1)[0]
    words = text.split()
    if len(words) > 1:
        try:
            parse_address(words[0].partition("%")[0])
        except ValueError:
            return [], f"{quoted(text.strip())} is neither a name, nor an address followed by names"
        words = text.partition("#")[0].split()[1:]
    owners, faults = [], []
    for word in words:
        try:
            owners.append(_parse_rule(word))
        except ValueError as error:
            faults.append(str(error))
    return owners, faults[0] if faults else None


def _parse_rule(word: str) -> bytes:
    if word == "0.0.0.0":
        raise ValueError(f"{word} {OWN_NAME}")
    owner = parse_owner(word)
    name = owner.removeprefix(WILDCARD_LABEL)
    if name.endswith(_LOCALHOST) or name in _BOILERPLATE:
        raise ValueError(f"{name_text(name)} {OWN_NAME}")
    return owner
