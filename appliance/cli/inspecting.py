"""`check`, `status`, `reload` and `explain`."""

import asyncio
import contextlib
import sys
from pathlib import Path

from appliance.builder.offline import built_aside
from appliance.cli import render
from appliance.cli.invocation import Command, Invocation, Result, remark
from appliance.config.load import find_state_dir
from appliance.control.client import NotRunningError, call
from appliance.control.explain import explain
from appliance.control.messages import CheckReport, Explanation, Question, ReloadReport, StatusReport
from appliance.control.status import join_errors, source_reports
from appliance.errors import OperatorError
from appliance.logs import show_progress
from shm.board import Board
from shm.rrset import PTR, A

_PATIENCE = 30


async def _check(invocation: Invocation) -> Result:
    async with built_aside(invocation.config) as (_, served, feeds):
        errors = [error for feed in feeds for error in feed.errors] + served.names.refused
        report = CheckReport(not errors, join_errors(errors), source_reports(feeds))
    return Result(report, render.check(report), report.error)


async def _status(invocation: Invocation) -> Result:
    report = await call(find_state_dir(invocation.origin), "Status", None, StatusReport, _PATIENCE)
    return Result(report, render.status(report))


async def _reload(invocation: Invocation) -> Result:
    state_dir = find_state_dir(invocation.origin)
    meter = asyncio.create_task(_show_builds(state_dir))
    try:
        report = await call(state_dir, "Reload", None, ReloadReport, None)  # a build may take long
    finally:
        meter.cancel()
        show_progress("building", None)
    return Result(report, [f"reloaded; every worker serves generation {report.generation}"])


async def _show_builds(state_dir: Path) -> None:
    while sys.stderr.isatty():
        await asyncio.sleep(0.5)
        with contextlib.suppress(OperatorError):
            sources = (await call(state_dir, "Status", None, StatusReport, _PATIENCE)).sources
            builds = "; ".join(f"{each.source}: {each.progress}" for each in sources if each.progress)
            show_progress("building", builds or None)


async def _explain(invocation: Invocation) -> Result:
    report = await _explanation(invocation)
    return Result(report, render.explanation(report))


async def _explanation(invocation: Invocation) -> Explanation:
    arguments, origin = invocation.arguments, invocation.origin
    usual_type = PTR if arguments.name.endswith((b"\x07in-addr\x04arpa\0", b"\x03ip6\x04arpa\0")) else A
    question = Question(arguments.name, usual_type if arguments.type is None else arguments.type, arguments.client)
    if not (arguments.hosts or arguments.blocklist or arguments.db_file):
        try:
            return await call(find_state_dir(origin), "Explain", question, Explanation, _PATIENCE)
        except NotRunningError as error:
            if origin.path is None:
                raise
            remark(f"{error}; reading the sources instead")
    async with built_aside(invocation.config) as (directory, served, feeds):
        if errors := join_errors([error for feed in feeds for error in feed.errors]):
            raise OperatorError(errors)
        return await explain(directory, served, question, Board(0), [])


COMMANDS: dict[str, Command] = {"check": _check, "status": _status, "reload": _reload, "explain": _explain}
