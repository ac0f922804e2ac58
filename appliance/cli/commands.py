"""The commands that print a result."""

import argparse
import asyncio
import sys

import msgspec

from appliance.builder.offline import built_aside
from appliance.cli.render import Report, render
from appliance.config.load import Origin, find_state_dir, parse_config
from appliance.control.client import NotRunningError, call
from appliance.control.explain import explain
from appliance.control.messages import CheckReport, Explanation, Question, ReloadReport, StatusReport
from appliance.control.status import join_errors, source_report
from appliance.errors import OperatorError
from appliance.logs import printable
from shm.rrset import PTR, A

_PATIENCE = 30


def run_command(arguments: argparse.Namespace, origin: Origin) -> int:
    report = asyncio.run(_report(arguments, origin))
    if arguments.json:
        print(msgspec.json.format(msgspec.json.encode(report)).decode(), flush=True)
    else:
        print("\n".join(map(printable, render(report))), flush=True)
    if isinstance(report, CheckReport) and report.error:
        raise OperatorError(report.error)
    return 0


async def _report(arguments: argparse.Namespace, origin: Origin) -> Report:
    match arguments.command:
        case "check":
            async with built_aside(parse_config(origin)) as (_, served, feeds):
                errors = [error for feed in feeds for error in feed.errors] + served.names.refused
                return CheckReport(not errors, join_errors(errors), [source_report(feed) for feed in feeds])
        case "status":
            return await call(find_state_dir(origin), "Status", None, StatusReport, _PATIENCE)
        case "reload":
            return await call(find_state_dir(origin), "Reload", None, ReloadReport, None)  # a build may take long
        case _:
            return await _explain(arguments, origin)


async def _explain(arguments: argparse.Namespace, origin: Origin) -> Explanation:
    usual_type = PTR if arguments.name.endswith((b"\x07in-addr\x04arpa\0", b"\x03ip6\x04arpa\0")) else A
    question = Question(arguments.name, usual_type if arguments.type is None else arguments.type, arguments.client)
    if not arguments.hosts and not arguments.blocklist:
        try:
            return await call(find_state_dir(origin), "Explain", question, Explanation, _PATIENCE)
        except NotRunningError as error:
            if origin.path is None:
                raise
            print(f"shardns: {printable(str(error))}; reading the sources instead", file=sys.stderr)
    async with built_aside(parse_config(origin)) as (directory, served, feeds):
        if errors := join_errors([error for feed in feeds for error in feed.errors]):
            raise OperatorError(errors)
        return await explain(directory, served, question)
