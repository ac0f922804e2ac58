"""Following the folders of `[[zone]]` globs, in which zone files come and go."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import NoReturn

from appliance.builder.compile.build_record import SourceKey
from appliance.builder.fetch.files import Files
from appliance.builder.plan.plan import Plan
from appliance.config.zone_files import folder_stamps
from appliance.errors import OperatorError
from appliance.sources.text import MAX_SAMPLES
from workers.ticks import until_tick

log = logging.getLogger(__name__)

_POLL_SECONDS = 1.0
_MAX_DELAYS = 3  # polls in a row for which files that keep vanishing may hold up the folder's changes
_NAMED_FILES = 5


class Globs:
    def __init__(
        self, in_force: Callable[[], Plan], put_in_force: Callable[[Plan], Awaitable[object]], files: Files
    ) -> None:
        self._in_force, self._put_in_force, self._files = in_force, put_in_force, files
        self._missing: set[SourceKey] = set()  # the sources whose files were gone at the last look
        self._delays = 0
        self._logged: list[str] = []

    async def follow(self, configuring: asyncio.Lock) -> NoReturn:
        """Puts a new plan in force whenever a glob finds other zones."""
        while True:
            self._log_news(self._in_force())
            self._files.watch_folders(self._in_force().folders)  # so that a new file's writer is noticed
            await asyncio.sleep(until_tick(_POLL_SECONDS))
            if self._missing or folder_stamps(self._in_force().folders) != self._in_force().folder_stamps:
                async with configuring:
                    began = time.monotonic()
                    await self._look_again(self._in_force())
                await asyncio.sleep(time.monotonic() - began)  # a busy folder gets at most half of the time

    async def _look_again(self, before: Plan) -> None:
        stamps, missing, self._missing = folder_stamps(before.folders), self._missing, set()
        try:
            plan = await asyncio.to_thread(before.with_zones_found_again)
            new, gone = plan.sources.keys() - before.sources.keys(), before.sources.keys() - plan.sources.keys()
            if gone - missing and self._delays < _MAX_DELAYS:  # an editor may be about to write the file anew
                self._missing, self._delays = gone, self._delays + 1
                return
            self._delays = 0
            if new or gone:
                await self._put_in_force(plan)
                _log_files("found", [plan.sources[key].label for key in new])
                _log_files("no longer serving", [before.sources[key].label for key in gone])
            before.errors, before.folder_stamps = plan.errors, plan.folder_stamps
        except OperatorError as error:
            before.errors, before.folder_stamps = [str(error)], stamps

    def _log_news(self, plan: Plan) -> None:
        errors = plan.errors[:MAX_SAMPLES]
        for text in errors + plan.warnings:
            if text not in self._logged:
                log.log(logging.ERROR if text in errors else logging.WARNING, "%s", text)
        self._logged = errors + plan.warnings


def _log_files(event: str, labels: list[str]) -> None:
    if labels:
        more = f" and {len(labels) - _NAMED_FILES:,} more" if len(labels) > _NAMED_FILES else ""
        log.info("%s %s%s", event, ", ".join(sorted(labels)[:_NAMED_FILES]), more)
