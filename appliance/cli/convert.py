"""The `convert` command, which prints another server's configuration as shardns's TOML."""

from pathlib import Path

import tomli_w

from appliance.cli.invocation import Command, Invocation, Result, print_note
from appliance.config.load import MAX_BYTES, Flags, Origin, parse_config
from appliance.convert.corefile.converter import convert_corefile
from appliance.convert.dnsmasq.converter import convert_dnsmasq
from appliance.errors import OperatorError
from appliance.sources.text import Document, is_utf8, too_large

_CONVERTERS = {"corefile": convert_corefile, "dnsmasq": convert_dnsmasq}


async def _convert(invocation: Invocation) -> Result:
    file = invocation.arguments.file
    conversion = _CONVERTERS[invocation.arguments.kind](Document(file, file, max_bytes=MAX_BYTES))
    text = tomli_w.dumps(conversion.config, multiline_strings=True)
    if not is_utf8(text):
        raise OperatorError(f"{file}: a setting is not UTF-8; save the file as UTF-8")
    failure = None
    try:
        if len(text.encode()) > MAX_BYTES:
            raise too_large(f"{file}, converted", MAX_BYTES)
        parse_config(Origin(Flags(str(Path.cwd())), f"{file}, converted", text))
    except OperatorError as error:
        failure = f"{error}; the result needs editing"
    for left in conversion.left_out:
        print_note(f"{left.source}{f':{left.line}' if left.line else ''}: {left.reason}")
    return Result({"toml": text, "left_out": conversion.left_out}, text.encode(), failure)


COMMANDS: dict[str, Command] = {"convert": _convert}
