"""Following the folders of `[[zone]]` globs, in which zone files come and go."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import NoReturn

from appliance.builder.plan.plan import Plan
from appliance.config.zone_files import folder_stamps
from appliance.errors import OperatorError
from appliance.sources.text import MAX_SAMPLES

log = logging.getLogger(__name__)

_POLL_SECONDS = 1.0


async def follow_globs(
    in_force: Callable[[], Plan], put_in_force: Callable[[Plan], Awaitable[object]], configuring: asyncio.Lock
) -> NoReturn:
    """Puts a new plan in force whenever a glob finds other zones."""
    _log_errors(in_force().errors, [])
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        if folder_stamps(in_force().written) == in_force().folder_stamps:
            continue
        async with configuring:
            began, before = time.monotonic(), in_force()
            known, stamps = before.errors, folder_stamps(before.written)
            try:
                plan = await asyncio.to_thread(before.with_zones_found_again)
                if plan.sources.keys() != before.sources.keys():
                    await put_in_force(plan)
                    log.info("zone files have come or gone; there are %d zones", len(plan.zones))
                before.errors, before.folder_stamps = plan.errors, plan.folder_stamps
            except OperatorError as error:
                before.errors, before.folder_stamps = [str(error)], stamps
            _log_errors(before.errors, known)
        await asyncio.sleep(time.monotonic() - began)  # a busy folder gets at most half of the time


def _log_errors(errors: list[str], known: list[str]) -> None:
    for error in errors[:MAX_SAMPLES]:
        if error not in known:
            log.error("%s", error)
