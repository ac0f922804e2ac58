"""`record add`, `remove` and `list`."""

import re

from msgspec import Struct

from appliance.cli.invocation import Command, Invocation, Result, print_note
from appliance.cli.store_commands.precedence import record_notes
from appliance.config.zone_files import find_zones
from appliance.errors import OperatorError
from appliance.protocol.client import CALL_SECONDS, NotRunningError, call
from appliance.sources.records import data_text, owner_text, parse_data, record_line
from appliance.sources.zones.record_types import type_name
from appliance.store.callers import NotFoundError
from appliance.store.records import Owner, Standing, StoredRecords, zone_standing
from shm.primitives.wire_names import ROOT, name_text

_NAMES_AT_ONCE = 1000
_ELSEWHERE = "in a zone's file, a host or the configuration"


class RecordReport(Struct):
    name: str
    type: str
    data: str
    ttl: int


async def _standing(invocation: Invocation) -> Standing:
    """Only a running appliance knows the records in files."""
    config, name = invocation.config, invocation.arguments.name
    try:
        return await call(config.server.state_dir, "Standing", name, Standing, CALL_SECONDS)
    except NotRunningError:
        return zone_standing({bytes(zone.name): zone for zone in find_zones(config).zones}, name)


def _rdata(invocation: Invocation) -> bytes | None:
    """Of several arguments, each is one field, whose quotes the shell may have taken."""
    words, rtype = invocation.arguments.data, invocation.arguments.type
    if len(words) > 1 and type_name(rtype) in ("TXT", "SPF"):
        if not words[0].startswith(('"', "(", "\\#")):
            raise OperatorError("""give the text as one argument, as in "a b", or several strings as in '"a" "b"'""")
    elif len(words) > 1:
        words = [f'"{each}"' if re.fullmatch(r'|[^"]*[\s;][^"]*', each) else each for each in words]
    try:
        return parse_data(rtype, " ".join(words)) if words else None
    except ValueError as error:
        raise OperatorError(str(error)) from None


async def _add(invocation: Invocation) -> Result:
    given, records = invocation.arguments, StoredRecords(invocation.store, invocation.config)
    rdata, standing = _rdata(invocation) or b"", await _standing(invocation)
    notes = await record_notes(invocation, given.name, given.type)
    record, changed = await records.add(given.name, standing, given.type, rdata, given.ttl)
    if not standing.zone:
        notes.append(f"{name_text(given.name)} is in no [[zone]], so only trusted clients get it")
    for note in notes:
        print_note(note)
    return await invocation.changed(*changed, f"added {record_line(given.name, record)}")


async def _remove(invocation: Invocation) -> Result:
    given, records = invocation.arguments, StoredRecords(invocation.store, invocation.config)
    rdata, others = _rdata(invocation), Owner(given.name, await _standing(invocation), [])
    is_elsewhere = others.has_fixed(given.type, rdata) if given.type else bool(others.types)
    try:
        count, changed = await records.remove(given.name, given.type, rdata)
    except NotFoundError as error:
        raise OperatorError(f"{error}; what is served is {_ELSEWHERE}" if is_elsewhere else str(error)) from None
    if is_elsewhere:
        print_note(f"{name_text(given.name)} keeps the records that are {_ELSEWHERE}")
    return await invocation.changed(*changed, f"removed {count} record{'s' * (count > 1)} of {name_text(given.name)}")


async def _list(invocation: Invocation) -> Result:
    records, domain = StoredRecords(invocation.store, invocation.config), invocation.arguments.zone or ROOT
    found, after = await records.page(domain, "", _NAMES_AT_ONCE, print_note)
    while after:
        more, after = await records.page(domain, after, _NAMES_AT_ONCE, print_note)
        found += more
    if not invocation.arguments.json:
        return Result(None, (record_line(*each) for each in found))
    reports = [
        RecordReport(owner_text(name), type_name(rtype), data_text(rtype, rdata), ttl)
        for name, (rtype, ttl, rdata) in found
    ]
    return Result({"records": reports}, [])


COMMANDS: dict[str, Command] = {"record add": _add, "record remove": _remove, "record list": _list}
