"""Following the generations that the builder publishes."""

import logging
from pathlib import Path

import msgspec
import trio

from shm.blocklist import index
from shm.board.word import Word
from shm.domain_rules import DomainRules
from shm.manifest import GroupEntry, Manifest, read_manifest
from shm.names import table
from shm.segment import SegmentError
from workers.answering.view import View

log = logging.getLogger(__name__)

_RETRY_SECONDS = 2  # after failing to map a generation
_RECHECK_SECONDS = 30  # only a safeguard, since the builder or else the supervisor wakes us

# msgspec studies a type when it first decodes it. Done here, before the fork, that saves each worker half a megabyte.
msgspec.msgpack.Decoder(tuple[Manifest, DomainRules, GroupEntry, index.Head, table.Head])


async def next_view(directory: Path, published: Word, current: View | None) -> View:
    """Wait for a generation newer than `current`, and map it."""
    serving = current.manifest.generation if current else 0
    complaint = None
    while True:
        seen = published.value
        if seen > serving:
            outcome = await trio.to_thread.run_sync(_map, directory, current)  # regex rules take time to compile
            if isinstance(outcome, View):
                return outcome
            # Old segments are deleted once a newer generation is published, so losing that race is not logged.
            if published.value == seen and complaint != outcome:
                complaint = outcome
                log.error("cannot map generation %d: %s", seen, complaint)
        seconds = _RETRY_SECONDS if seen > serving else _RECHECK_SECONDS
        await trio.to_thread.run_sync(published.wait, seen, seconds, abandon_on_cancel=True)


def _map(directory: Path, current: View | None) -> View | str:
    """Map the current manifest's generation, and return its view or the text of the error.

    The error is not raised, because an exception from a thread ends up in a reference cycle, which would keep `current`
    mapped.
    """
    try:
        return View(directory, read_manifest(directory), current)
    except (SegmentError, OSError, ImportError) as error:  # a late import fails while descriptors have run out
        return str(error)
