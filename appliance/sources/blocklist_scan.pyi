from shm.block_index import BlockIndexWriter, Policy

def scan_common_lines(
    chunk: bytes, number: int, index: BlockIndexWriter, plain: Policy, starred: Policy
) -> list[tuple[int, bytes]]: ...
