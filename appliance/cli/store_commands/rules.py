"""`add`, `remove` and `list` for the `block` and `allow` commands. Each name's rule is one key in the store."""

import contextlib

from appliance.cli.invocation import Command, Invocation, Result, print_note
from appliance.cli.store_commands.precedence import removal_notes, rule_notes
from appliance.errors import OperatorError
from appliance.sources.lists.stored import StoredRule, decode_rule
from appliance.store.interface import StoreError, read_one
from appliance.store.rules import put_rule, remove_rule
from shm.primitives.rrset import MAX_ADDRESSES
from shm.primitives.wire_names import address_text


def _allows(invocation: Invocation) -> bool:
    return bool(invocation.arguments.command.startswith("allow"))


def _prefix(invocation: Invocation) -> str:
    return invocation.layout.allow if _allows(invocation) else invocation.layout.block


def _line(rule: StoredRule) -> str:
    return " ".join([rule.name if rule.exact else f"*.{rule.name}", *rule.addresses])


def _note_replacement(earlier: StoredRule, rule: StoredRule) -> None:
    dropped = ["--exact"] * (earlier.exact and not rule.exact)
    dropped += [f"--ip {address}" for address in earlier.addresses if address not in rule.addresses]
    changes = [f"dropped {' '.join(dropped)}"] * bool(dropped)
    if earlier.exact != rule.exact:
        changes.append(f"the names below it are {'no longer' if rule.exact else 'now'} covered")
    if changes:
        print_note(f"replaced the earlier rule {_line(earlier)}: {'; '.join(changes)}")


async def _add(invocation: Invocation) -> Result:
    arguments = invocation.arguments
    rule = StoredRule(arguments.name, arguments.exact, [address_text(each) for each in dict.fromkeys(arguments.ip)])
    if len(rule.addresses) > MAX_ADDRESSES:
        raise OperatorError(f"more than the limit of {MAX_ADDRESSES} addresses")
    key, revision = await put_rule(invocation.store, invocation.layout, _prefix(invocation), rule)
    with contextlib.suppress(StoreError, ValueError):  # the earlier rule may be damaged, or compacted away by now
        for value in (await read_one(invocation.store, key, revision - 1)).values.values():
            _note_replacement(decode_rule(value), rule)
    result = await invocation.changed(key, revision, f"added {_line(rule)}")
    for note in await rule_notes(invocation, rule, _allows(invocation)):
        print_note(note)
    return result


async def _remove(invocation: Invocation) -> Result:
    name = invocation.arguments.name
    if not (deletion := await remove_rule(invocation.store, invocation.layout, _prefix(invocation), name)):
        raise OperatorError(f"the store has no such rule for {name}")
    result = await invocation.changed(*deletion, f"removed {name}")
    for note in await removal_notes(invocation, name, _allows(invocation)):
        print_note(note)
    return result


async def _list(invocation: Invocation) -> Result:
    rules = []
    for key, value in (await read_one(invocation.store, _prefix(invocation))).values.items():
        try:
            rules.append(decode_rule(value))
        except ValueError as error:
            print_note(f"store:{key}: {error}")
    return Result({"rules": rules}, map(_line, rules))


COMMANDS: dict[str, Command] = {
    f"{command} {action}": run
    for command in ("block", "allow")
    for action, run in {"add": _add, "remove": _remove, "list": _list}.items()
}
