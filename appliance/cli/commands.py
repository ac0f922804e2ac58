"""Running a command that prints a result."""

import argparse
import asyncio
import sys

import msgspec

from appliance.cli import converting, hosts, inspecting, rules, sources
from appliance.cli.invocation import Command, Invocation
from appliance.config.load import Origin
from appliance.errors import OperatorError
from appliance.logs import printable

_COMMANDS: dict[str, Command] = {
    **inspecting.COMMANDS,
    **hosts.COMMANDS,
    **rules.COMMANDS,
    **sources.COMMANDS,
    **converting.COMMANDS,
}


def run_command(arguments: argparse.Namespace, origin: Origin) -> int:
    result = asyncio.run(_COMMANDS[arguments.command](Invocation(arguments, origin)))
    if arguments.json:
        print(msgspec.json.format(msgspec.json.encode(result.report)).decode())
    elif isinstance(result.text, bytes):
        sys.stdout.buffer.write(result.text)
    else:
        sys.stdout.writelines(f"{printable(line)}\n" for line in result.text)
    sys.stdout.flush()
    if result.failure:
        raise OperatorError(result.failure)
    return 0
