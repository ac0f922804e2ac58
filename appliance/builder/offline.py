"""Building a generation with no appliance running, for `check` and `explain`."""

import contextlib
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

from appliance.builder.feeds import Feed, Reader, sources_of
from appliance.builder.publisher import Served, publish
from appliance.builder.shelf import Shelf
from appliance.config.schema import Config
from appliance.store.etcd import open_store


@contextlib.asynccontextmanager
async def built_aside(config: Config) -> AsyncIterator[tuple[Path, Served, list[Feed]]]:
    """A generation of the sources that could be read, in a temporary directory, and every source's feed."""
    with tempfile.TemporaryDirectory(prefix="shardns-") as directory:
        shelf = Shelf(Path(directory))
        feeds = [Feed(key, location.written, shelf) for key, location in sources_of(config).items()]
        await Reader().read(feeds, open_store(config))
        sources = {feed.key: feed.latest for feed in feeds if feed.latest}
        yield shelf.directory, await publish(shelf, config, sources, 0), feeds
