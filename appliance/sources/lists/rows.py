"""What the readers of databases share."""

ROWS_PER_REPORT = 1 << 16  # of progress


def cell_text(cell: bytes) -> str:
    return cell.decode(errors="surrogateescape").replace("\ufeff", "").strip()
