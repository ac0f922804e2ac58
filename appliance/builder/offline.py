"""Building a generation with no appliance running, for `check` and `explain`."""

import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

from appliance.builder.compile.segment_dir import SegmentDir, known_bad_lines
from appliance.builder.fetch.feed import Feed
from appliance.builder.fetch.fetcher import Fetcher
from appliance.builder.fetch.place import FetchContext
from appliance.builder.kinds.table import FORMATS, make_plan
from appliance.builder.publish.publication import Served, publish
from appliance.builder.publish.serials import Serials
from appliance.config.schema import Config
from appliance.store.back_end import open_store


@contextlib.contextmanager
def temporary_segment_dir() -> Iterator[SegmentDir]:
    with tempfile.TemporaryDirectory(prefix="shardns-") as directory:
        segment_dir = SegmentDir(Path(directory), FORMATS)
        segment_dir.directory.mkdir()
        yield segment_dir


@contextlib.asynccontextmanager
async def temporary_generation(
    config: Config, as_a_start: bool = False
) -> AsyncIterator[tuple[SegmentDir, Served, list[Feed]]]:
    """Builds a generation from the sources that can be read. The feeds have the errors of the others.

    A bad hosts line is an error unless the appliance already skips it. `as_a_start` skips them all.
    """
    plan, known = make_plan(config), known_bad_lines(config.server.state_dir)
    with temporary_segment_dir() as segment_dir:
        fetcher = Fetcher(FetchContext(segment_dir.state_dir, config, open_store(config)))
        feeds = [
            Feed(source, segment_dir, None if as_a_start else known.get(key, ()))
            for key, source in plan.sources.items()
        ]
        await asyncio.gather(*(fetcher.read(group, quiet=True) for group in fetcher.in_batches(feeds)))
        sources = {feed.key: feed.latest for feed in feeds if feed.latest}
        yield segment_dir, await publish(segment_dir, plan, sources, 0, Serials(None, "", {})), feeds
