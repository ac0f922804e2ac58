"""`blocking pause` and `blocking resume`."""

import contextlib
import time

from appliance.cli.invocation import ChangeReport, Command, Invocation, Result, print_note
from appliance.sources.pauses import decode_pause, pause_key, time_text
from appliance.store.pauses import end_pauses, group_named, start_pause


def _whom(group: str) -> str:
    return f"group {group}" if group else "all clients"


async def _pause(invocation: Invocation) -> Result:
    group = group_named(invocation.config, invocation.arguments.group)
    pause, key, revision = await start_pause(invocation.store, invocation.layout, group, invocation.arguments.duration)
    what = f"blocking is paused for {_whom(pause.group)} until {time_text(pause.until)}"
    return await invocation.changed(key, revision, what)


async def _resume(invocation: Invocation) -> Result:
    prefix, group = invocation.layout.pause, group_named(invocation.config, invocation.arguments.group)
    reading, deletions = await end_pauses(invocation.store, invocation.layout, group)
    if group:
        with contextlib.suppress(KeyError, ValueError):
            if (until := decode_pause(reading.values[pause_key(prefix, "")]).until) > time.time():
                print_note(
                    f"blocking stays paused for all clients until {time_text(until)}; leave out --group to end that"
                )
    if not deletions:
        return Result(ChangeReport(prefix, reading.revision, None), [f"there is no pause for {_whom(group)}"])
    what = f"ended the pause for group {group}" if group else "ended all pauses"
    return await invocation.changed(*deletions[-1], what)


COMMANDS: dict[str, Command] = {"blocking pause": _pause, "blocking resume": _resume}
