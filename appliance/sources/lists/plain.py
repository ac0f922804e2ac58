"""Parses blocklists made of hosts lines, plain names, wildcards such as `*.example.com`, and networks."""

import re

from appliance.errors import quoted
from appliance.sources.domain_names import parse_address
from appliance.sources.lists.networks import listed_network
from appliance.sources.lists.rules import OWN_NAME, Rules
from shm.blocklist.rules import Kind

_DEFAULT_SINKHOLES = frozenset(map(parse_address, ("0.0.0.0", "127.0.0.1", "::", "::1")))
# A # inside a word starts no comment here: example.com##.banner is a browser's rule, and must not block example.com.
_COMMENT = re.compile(r"\s#")


def parse_line(text: str, rules: Rules) -> None:
    """Add the names on a line. If one is invalid, the others are still added before ValueError is raised."""
    words = _COMMENT.split(text, maxsplit=1)[0].split()
    addresses: tuple[bytes, ...] = ()
    if len(words) == 1 and (network := listed_network(words[0])):
        if network.num_addresses == 1 and network[0].packed in _DEFAULT_SINKHOLES:  # a hosts line that was cut short
            raise ValueError(f"{words[0]} {OWN_NAME}")
        rules.add_network(network, 0)
        return
    if len(words) > 1:
        try:
            address = parse_address(words[0].partition("%")[0])
        except ValueError:
            raise ValueError(f"{quoted(text)} is neither a name, nor an address followed by names") from None
        addresses = () if address in _DEFAULT_SINKHOLES else (address,)
        words = text.partition("#")[0].split()[1:]
    faults = []
    for word in words:
        try:
            rules.add(*_name_and_reach(word), addresses=addresses)
        except ValueError as error:
            faults.append(error)
    if faults:
        raise faults[0]


def _name_and_reach(word: str) -> tuple[str, int]:
    if word.startswith(".") and word.endswith("."):  # as a domain, the glob `.com.` would block far too much
        raise ValueError(f"{quoted(word)} is a glob only in an Adblock list; for a domain, leave out the final dot")
    return (word.partition(".")[2], Kind.SUBTREE) if word.startswith(("*.", ".")) else (word, Kind.SELF)
