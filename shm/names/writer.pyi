from pathlib import Path

from shm.names.graph import NameGraph
from shm.names.table import NameTable

def write_name_table(
    path: Path, graph: NameGraph, base: NameTable | None = None
) -> tuple[int, list[tuple[bytes, int, str]]]: ...
