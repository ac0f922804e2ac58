"""Hosts files: an address and its names on each line."""

from collections import defaultdict

import msgspec

from appliance.domain_names import name_text, parse_address, parse_owner
from appliance.errors import quoted
from appliance.sources.text import Document, Skip, SourceError, line_text, read_lines

MAX_BYTES = 128 * 2**20
MAX_ADDRESSES = 2000  # of one family for one name; that many AAAA records still fit a TCP message


class Host(msgspec.Struct, array_like=True, frozen=True, gc=False):
    owner: bytes  # a wildcard's begins with the label *
    address: bytes
    line: int


class HostsFile(msgspec.Struct, array_like=True, frozen=True):
    hosts: list[Host]
    skipped: list[Skip]


def parse_hosts(document: Document) -> HostsFile:
    """One bad line refuses the whole document: serving the rest would deny the names on that line."""
    parsed = HostsFile([], [])
    seen: defaultdict[tuple[bytes, int], set[bytes]] = defaultdict(set)
    for first, chunk in read_lines(document, MAX_BYTES):
        for number, line in enumerate(chunk.split(b"\n"), first):
            words = line_text(line).partition("#")[0].split()
            if not words:
                continue
            try:
                if reason := _reason_to_skip(words):
                    parsed.skipped.append(Skip(document.label, number, reason))
                    continue
                address = parse_address(words[0])
                if len(words) == 1:
                    raise ValueError(f"{words[0]} has no name after it")
                for owner in map(parse_owner, words[1:]):
                    addresses = seen[owner, len(address)]
                    if address not in addresses:
                        addresses.add(address)
                        parsed.hosts.append(Host(owner, address, number))
                    if len(addresses) > MAX_ADDRESSES:
                        raise ValueError(f"{name_text(owner)} has more than the limit of {MAX_ADDRESSES} addresses")
            except ValueError as error:
                raise SourceError(f"{document.label}:{number}: {error}") from None
    return parsed


def _reason_to_skip(words: list[str]) -> str | None:
    """Lines that well-known files have, and that mean nothing in DNS."""
    address, percent, _ = words[0].partition("%")
    if percent and len(parse_address(address)) == 16:  # in macOS's /etc/hosts
        return f"{quoted(words[0])} names an interface, which DNS cannot carry"
    return "0.0.0.0 is not a name" if words == ["0.0.0.0", "0.0.0.0"] else None  # in ad-blocking hosts files
