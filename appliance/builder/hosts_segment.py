"""The last good version of each document of a hosts source, parsed.

Workers never map these. They let the name table be rebuilt for one source's change while another is broken or away.
"""

from pathlib import Path

from appliance.sources.hosts import HostsFile
from shm.segment import Format, Segment, write_segment

FORMAT = Format("hosts", 1)

Documents = dict[str, tuple[bytes, HostsFile]]  # by label: a digest of the text (none for a file), and its meaning


def open_hosts(path: Path) -> Segment:
    return Segment(path, FORMAT)


def read_hosts(segment: Segment) -> Documents:
    return segment.head(Documents)


def write_hosts(path: Path, documents: Documents) -> None:
    write_segment(path, FORMAT, documents)
