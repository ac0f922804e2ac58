"""The `convert` command, which prints another server's configuration as shardns's TOML."""

from collections import Counter
from pathlib import Path

import tomli_w

from appliance.cli.invocation import Command, Invocation, Result, print_note
from appliance.config.load import MAX_BYTES, Flags, Origin, parse_config
from appliance.convert.corefile.converter import convert_corefile
from appliance.convert.dnsmasq.converter import convert_dnsmasq
from appliance.convert.machine import Machine
from appliance.errors import OperatorError
from appliance.sources.text import Document, Skip, is_utf8, too_large

_CONVERTERS = {"corefile": convert_corefile, "dnsmasq": convert_dnsmasq}
_SHOWN_ALIKE = 5  # a list of thousands of domains must not bury the other notes


async def _convert(invocation: Invocation) -> Result:
    file = invocation.arguments.file
    conversion = _CONVERTERS[invocation.arguments.kind](Document(file, file, max_bytes=MAX_BYTES), Machine())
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
    notes = conversion.notes
    _print_notes(notes)
    return Result({"toml": text, "left_out": notes}, text.encode(), failure)


def _print_notes(notes: list[Skip]) -> None:
    totals, seen = Counter(note.reason for note in notes), Counter[str]()
    for note in notes:
        seen[note.reason] += 1
        if seen[note.reason] <= _SHOWN_ALIKE:
            more = totals[note.reason] - _SHOWN_ALIKE if seen[note.reason] == _SHOWN_ALIKE else 0
            others = f" (and {more:,} more like it, which --json lists)" if more else ""
            print_note(f"{note.source}{f':{note.line}' if note.line else ''}: {note.reason}{others}")


COMMANDS: dict[str, Command] = {"convert": _convert}
