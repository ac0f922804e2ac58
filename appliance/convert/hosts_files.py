"""Lists the names in a hosts file, so that a converter can tell where they meet the configuration's own."""

from collections.abc import Iterator
from typing import NamedTuple

from appliance.convert.conversion import Place
from appliance.convert.machine import Machine
from appliance.sources.hosts import MAX_BYTES
from appliance.sources.text import SourceError, line_text, read_lines


class HostsLine(NamedTuple):
    place: Place
    address: str
    names: list[str]  # in lower case, without a final dot


def hosts_lines(machine: Machine, path: str) -> Iterator[HostsLine]:
    """Raises ValueError if the file cannot be read."""
    try:
        for first, chunk in read_lines(machine.document(path)[0].within(MAX_BYTES)):
            for number, line in enumerate(line_text(chunk).lower().split("\n"), first):
                if len(words := line.partition("#")[0].split()) > 1:
                    names = [word.removesuffix(".") for word in words[1:]]
                    yield HostsLine(Place(path, number, "this host"), words[0], names)
    except SourceError as error:
        raise ValueError(str(error)) from None
