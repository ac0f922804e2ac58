from shm.blocklist.writer import BlockIndexWriter

def scan_common_lines(
    chunk: bytes,
    number: int,
    index: BlockIndexWriter,
    rules: tuple[int, int, int, int],
    hosts: bool = True,
    dotted: bool = False,
) -> list[tuple[int, bytes]]: ...
def add_common_row(text: bytes, cells: list[bytes | None], index: BlockIndexWriter, rule: int) -> bool: ...
