"""The base class of the places that sources are read from. fetcher.py lists the places."""

import logging
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from appliance.builder.compile.build_record import Built
from appliance.builder.fetch.feed import Feed
from appliance.config.schema import Config
from appliance.errors import OperatorError
from appliance.store.interface import Change, Store
from appliance.system.logs import about

log = logging.getLogger(__name__)

RETRY_SECONDS = 2.0

Outcome = Built | OperatorError
Wake = Callable[[Feed], None]  # asks for the feed to be read again


@dataclass
class FetchContext:
    """What the places share. A reload replaces `config`, and `store` if its settings have changed."""

    state_dir: Path
    config: Config
    store: Store
    on_serials: Callable[[list[Change] | None], None] = lambda _: None  # the zones' serials share the store's watch


class Place:
    """One instance serves all of a builder's sources in that place. A subclass must override `read` or `read_group`."""

    name: ClassVar[str]  # as in `Location.place`
    max_retry_seconds: ClassVar[float] = 60.0  # the longest pause between two tries of a source that keeps failing
    must_be_readable: ClassVar[bool] = False  # a new source that cannot be read fails the start or the reload
    is_slow: ClassVar[bool] = False  # a start or a reload does not wait for a source to be fetched from here

    def __init__(self, context: FetchContext) -> None:
        self._context = context

    async def read(self, feed: Feed, no_wait: bool) -> Built:
        """Fetches the source, and returns the result of `feed.build_file` or `feed.build_values`. Raises OperatorError.

        With `no_wait` it takes what is there now, such as a URL's saved copy, and waits for no download.
        """
        raise NotImplementedError

    async def read_group(self, group: list[Feed], no_wait: bool) -> list[Outcome]:
        return [await outcome_of(feed, self.read(feed, no_wait)) for feed in group]

    def group_of(self, feed: Feed) -> Hashable:
        """Feeds for which this is equal are read and published together."""
        return feed

    def can_batch(self, feed: Feed) -> bool:
        """Whether `read_group` takes this feed with others like it, when they are all to be read anyway."""
        return False

    def is_readable_offline(self, feed: Feed) -> bool:
        """Whether a start can read the source without the network.

        If not, a start serves the last good version, and `watch` or `seconds_until_read` must bring it up to date.
        """
        return True

    def is_changing(self, feed: Feed) -> bool:
        """Whether a change is under way, so that a read should wait until `watch` reports its end."""
        return False

    def seconds_until_read(self, feed: Feed, failures: int) -> float | None:
        """The seconds until the feed is read again although nothing has woken it, or None for never."""
        return min(RETRY_SECONDS * 2 ** min(failures - 1, 16), self.max_retry_seconds) if failures else None

    async def watch(self, feeds: list[Feed], wake: Wake) -> None:
        """Wakes each feed when its source may have changed. A reload cancels this, and starts it again."""

    async def run(self) -> None:
        """Work that goes on for as long as the builder lives."""

    def reconfigure(self) -> None:
        """Called at a reload, once `watch` has ended and the context has the new configuration."""

    def unused_files(self, feeds: list[Feed]) -> list[Path]:
        """The files that it keeps in the state directory for sources other than these."""
        return []


async def outcome_of(feed: Feed, read: Awaitable[Built]) -> Outcome:
    try:
        return await read
    except OperatorError as error:
        return error
    except Exception as error:
        return unexpected(feed, error)


def unexpected(feed: Feed, error: Exception) -> OperatorError:
    """Makes a bug, or a failure that nobody foresaw, the error of one source. All the others go on."""
    log.error("%s: unexpected failure", feed.source.label, exc_info=error, extra=about(feed.source.label))
    return OperatorError(f"{feed.source.label}: unexpected {type(error).__name__}; the log has the details")
