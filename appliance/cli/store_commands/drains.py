"""`drain` and `undrain`."""

from functools import partial

from msgspec.structs import replace

from appliance.cli.invocation import ChangeReport, Command, Invocation, Result, print_note
from appliance.errors import OperatorError
from appliance.protocol.client import CALL_SECONDS, NotRunningError, call
from appliance.protocol.messages import DrainEffects
from appliance.sources.drains import Drainable
from appliance.store.drains import set_drained
from shm.manifest import Drains


async def _effects(invocation: Invocation, drains: Drains, new: Drainable) -> DrainEffects:
    """Ask the running appliance, which knows what is healthy. Without one, the local names are built here."""
    try:
        return await call(invocation.config.server.state_dir, "DrainEffects", new, DrainEffects, CALL_SECONDS)
    except NotRunningError:
        from appliance.builder.offline import temporary_generation  # imported late, to keep the usual case quick
        from appliance.control.drain_effects import drain_effects
        from appliance.control.explain import name_inputs

    config = replace(invocation.config, blocklist=[], group=[], ipset=[])
    async with temporary_generation(config, as_a_start=True) as (segment_dir, served, _):
        return drain_effects(served, name_inputs(segment_dir, served), [], drains, new)


async def _refuse_if_last(invocation: Invocation, new: Drainable, drains: Drains) -> None:
    effects = await _effects(invocation, drains, new)
    if effects.stranded:
        mend = "give their PoP a fallback that can, or " if "PoP" in effects.stranded[0] else ""
        raise OperatorError(f"{new} is the last that can answer {', '.join(effects.stranded)}; {mend}add --force")
    if not effects.is_used:
        print_note(f"no name has the address {new} now; one that gets it will have it drained")


async def _change(invocation: Invocation) -> Result:
    given = invocation.arguments
    subject, drained = given.subject, given.command == "drain"
    vet = None if not drained or given.force else partial(_refuse_if_last, invocation, subject)
    key, revision, is_new = await set_drained(invocation.store, invocation.config, subject, drained, vet)
    if is_new:
        return await invocation.changed(key, revision, f"{given.command}ed {subject}")
    return Result(
        ChangeReport(key, revision, None), [f"{subject} is {'drained already' if drained else 'not drained'}"]
    )


COMMANDS: dict[str, Command] = {"drain": _change, "undrain": _change}
