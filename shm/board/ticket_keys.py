"""The keys of TLS session tickets. The supervisor replaces them, all workers use them, and they are never on a disk.

The report holds the time of the last change, and then the keys: the next, the current, and the earlier ones. The next
is there so that a worker accepts the tickets of another that has seen a change sooner.
"""

import os
import time

from shm.board.board import Report

KEY_BYTES = 80
ROTATION_SECONDS = 3600
LIFETIME_SECONDS = 4 * ROTATION_SECONDS

_KEPT = 2 + LIFETIME_SECONDS // ROTATION_SECONDS


def rotate_if_due(report: Report) -> None:
    now, posted = int(time.monotonic()), report.read()
    if not posted or now - int.from_bytes(posted[:8], signed=True) >= ROTATION_SECONDS:
        keys = os.urandom(KEY_BYTES) + (posted[8:] if posted else os.urandom(KEY_BYTES))
        report.post(now.to_bytes(8) + keys[: _KEPT * KEY_BYTES])


def accepted_keys(report: Report) -> bytes | None:
    """Return all keys, with the current one first."""
    posted = report.read()
    return posted and posted[8 + KEY_BYTES :] + posted[8 : 8 + KEY_BYTES]
