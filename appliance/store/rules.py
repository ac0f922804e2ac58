"""The block and allow rules in the store, for the commands and the status page. `prefix` is that of either kind."""

import contextlib

import msgspec

from appliance.sources.lists.stored import StoredRule, decode_rule
from appliance.store.interface import Store, read_each, read_one
from appliance.store.large_values import put_value
from appliance.store.layout import Layout
from shm.primitives.wire_names import ROOT, name_text, suffixes


async def put_rule(store: Store, layout: Layout, prefix: str, rule: StoredRule) -> tuple[str, int]:
    """Return the rule's key, and the revision that wrote it."""
    key = prefix + rule.name
    return key, await put_value(store, layout, key, msgspec.json.encode(rule))


async def remove_rule(store: Store, layout: Layout, prefix: str, name: str) -> tuple[str, int] | None:
    """Return the rule's key and the revision that deleted it, or None if there is no such rule."""
    key = prefix + name
    return (key, await put_value(store, layout, key, None)) if (await read_one(store, key)).values else None


async def rules_over(store: Store, prefix: str, name: bytes) -> list[StoredRule]:
    """Return the rules that cover a name, the most specific first. Damaged ones are left out."""
    names, rules = [name_text(suffix) for suffix in reversed(suffixes(name)) if suffix != ROOT], []
    for owner, reading in zip(names, await read_each(store, [prefix + each for each in names]), strict=True):
        with contextlib.suppress(KeyError, ValueError):
            rule = decode_rule(reading.values[prefix + owner])
            if rule.name == owner and (not rule.exact or owner == names[0]):
                rules.append(rule)
    return rules
