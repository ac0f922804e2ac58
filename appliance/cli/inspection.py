"""`status`, `reload` and `explain`."""

import asyncio
import contextlib
import sys
from pathlib import Path

from appliance.cli import render
from appliance.cli.invocation import Command, Invocation, Result, print_note
from appliance.config.load import find_state_dir
from appliance.errors import OperatorError, join_errors
from appliance.protocol.client import CALL_SECONDS, NotRunningError, call
from appliance.protocol.messages import Explanation, Question, ReloadReport, StatusReport
from appliance.protocol.questions import make_question
from appliance.system.logs import show_progress
from shm.board.board import Board


async def _status(invocation: Invocation) -> Result:
    report = await call(find_state_dir(invocation.origin), "Status", None, StatusReport, CALL_SECONDS)
    return Result(report, render.status(report))


async def _reload(invocation: Invocation) -> Result:
    state_dir = find_state_dir(invocation.origin)
    meter = asyncio.create_task(_show_builds(state_dir))
    try:
        report = await call(
            state_dir, "Reload", invocation.arguments.accept, ReloadReport, None
        )  # no timeout, as a build may be slow
    finally:
        meter.cancel()
        show_progress("building", None)
    return Result(report, [f"reloaded; every worker serves generation {report.generation}"])


async def _show_builds(state_dir: Path) -> None:
    """Show the progress of the appliance's builds until cancelled, if standard error is a terminal."""
    while sys.stderr.isatty():
        await asyncio.sleep(0.5)
        with contextlib.suppress(OperatorError):
            sources = (await call(state_dir, "Status", None, StatusReport, CALL_SECONDS)).sources
            builds = "; ".join(f"{each.source}: {each.progress}" for each in sources if each.progress)
            show_progress("building", builds or None)


async def _explain(invocation: Invocation) -> Result:
    given = invocation.arguments
    question = make_question(given.name, given.type, given.client, given.ecs)
    question.id_digest = given.id or 0
    report = await explanation(invocation, question)
    return Result(report, render.explanation(report))


async def explanation(invocation: Invocation, question: Question) -> Explanation:
    """Ask the running appliance how it answers a question.

    The sources are built in this process instead if flags add sources or upstreams, or if no appliance is running and
    there is a configuration file.
    """
    origin = invocation.origin
    if invocation.has_source_flags:
        await invocation.join_appliance(store_only=True)
    else:
        try:
            return await call(find_state_dir(origin), "Explain", question, Explanation, CALL_SECONDS + 10)
        except NotRunningError as error:
            if origin.path is None:
                raise
            print_note(f"{error}; reading the sources instead")
    from appliance.builder.offline import temporary_generation  # imported late, to keep the usual case quick
    from appliance.control.explain import Explainer

    async with temporary_generation(invocation.config, as_a_start=True) as (segment_dir, served, feeds):
        if errors := join_errors([error for feed in feeds for error in feed.errors]):
            raise OperatorError(errors)
        return await Explainer(segment_dir, served, Board()).explain(question, [], None)


COMMANDS: dict[str, Command] = {"status": _status, "reload": _reload, "explain": _explain}
