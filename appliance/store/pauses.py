"""Changing the pauses in the store, for `blocking pause`, `blocking resume` and the status page."""

import time

import msgspec

from appliance.config.schema import Config
from appliance.errors import OperatorError, quoted
from appliance.sources.pauses import StoredPause, pause_key
from appliance.store.interface import Reading, Store, read_one
from appliance.store.large_values import put_value
from appliance.store.layout import Layout


def group_named(config: Config, given: str | None) -> str:
    """Return the name of the group as the configuration spells it, or an empty text for all clients."""
    names = {group.name.casefold(): str(group.name) for group in config.group}
    if given is not None and given.casefold() not in names:
        raise OperatorError(f"no [[group]] has the name {quoted(given)}")
    return names[given.casefold()] if given else ""


async def start_pause(store: Store, layout: Layout, group: str, seconds: float) -> tuple[StoredPause, str, int]:
    """Return the pause, its key and the revision that wrote it."""
    pause, key = StoredPause(round(time.time() + seconds, 3), group), pause_key(layout.pause, group)
    return pause, key, await put_value(store, layout, key, msgspec.json.encode(pause))


async def end_pauses(store: Store, layout: Layout, group: str) -> tuple[Reading, list[tuple[str, int]]]:
    """End the group's pause, or every pause. Return the pauses as they were, and each deletion's key and revision."""
    before = await read_one(store, layout.pause)
    keys = [key for key in before.values if not group or key == pause_key(layout.pause, group)]
    return before, [(key, await put_value(store, layout, key, None)) for key in keys]
