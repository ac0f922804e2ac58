"""The changes that the page can make. They write what the commands of the same names do."""

import logging

import msgspec

from appliance.config.values import Duration
from appliance.control.web.backend import Backend
from appliance.errors import OperatorError, quoted
from appliance.sources.drains import Drainable
from appliance.sources.lists.rules import parse_listed
from appliance.sources.lists.stored import StoredRule
from appliance.sources.pauses import time_text
from appliance.store.callers import ConflictError
from appliance.store.drains import set_drained
from appliance.store.layout import layout_of
from appliance.store.pauses import end_pauses, group_named, start_pause
from appliance.store.rules import put_rule, remove_rule, rules_over
from shm.manifest import Drains
from shm.primitives.wire_names import name_text

log = logging.getLogger(__name__)


class Action(msgspec.Struct, tag_field="action", tag=str.lower, forbid_unknown_fields=True):
    async def carry_out(self, appliance: Backend) -> str:
        """Return what has been done. Raises ValueError or OperatorError."""
        raise NotImplementedError


class Allow(Action):
    name: str

    async def carry_out(self, appliance: Backend) -> str:
        """A block rule stays, with its addresses, since an allow rule wins over it."""
        layout = layout_of(appliance.builder.plan.config)
        return await _add_rule(appliance, _one_domain(self.name), "allow", layout.allow)


class Block(Action):
    name: str

    async def carry_out(self, appliance: Backend) -> str:
        """The name's own allow rule has to go, since it would win. One for a name above is not this button's."""
        store, layout = appliance.builder.store, layout_of(appliance.builder.plan.config)
        name = name_text(wire := _one_domain(self.name))
        for rule in await rules_over(store, layout.allow, wire):
            if rule.name != name:
                raise OperatorError(
                    f"{name} cannot be blocked while *.{rule.name} is allowed; run `shardns allow remove {rule.name}`"
                )
        done = await _add_rule(appliance, wire, "block", layout.block)
        if deletion := await remove_rule(store, layout, layout.allow, name):
            await _serve(appliance, *deletion)
            done += "; removed its allow rule"
        return done


class Pause(Action):
    duration: str
    group: str = ""

    async def carry_out(self, appliance: Backend) -> str:
        store, config = appliance.builder.store, appliance.builder.plan.config
        group = group_named(config, self.group or None)
        pause, key, revision = await start_pause(store, layout_of(config), group, Duration(self.duration))
        await _serve(appliance, key, revision)
        return f"paused blocking for {group or 'all clients'} until {time_text(pause.until)}"


class Resume(Action):
    group: str = ""

    async def carry_out(self, appliance: Backend) -> str:
        store, config = appliance.builder.store, appliance.builder.plan.config
        group = group_named(config, self.group or None)
        _, deletions = await end_pauses(store, layout_of(config), group)
        if deletions:
            await _serve(appliance, *deletions[-1])
        return f"ended the pause for {group}" if group else "ended all pauses"


class Drain(Action):
    subject: str
    force: bool = False

    async def carry_out(self, appliance: Backend) -> str:
        """Raises ConflictError if only `force` is lacking."""

        async def refuse_if_last(_: Drains) -> None:
            if stranded := (await appliance.drain_effects(subject)).stranded:
                raise ConflictError(f"{subject} is the last that can answer {', '.join(stranded)}")

        subject, builder = Drainable.parse(self.subject), appliance.builder
        change = await set_drained(
            builder.store, builder.plan.config, subject, True, None if self.force else refuse_if_last
        )
        await _serve(appliance, change.key, change.revision)
        return f"drained {subject}"


class Undrain(Action):
    subject: str

    async def carry_out(self, appliance: Backend) -> str:
        subject, builder = Drainable.parse(self.subject), appliance.builder
        change = await set_drained(builder.store, builder.plan.config, subject, False, None)
        await _serve(appliance, change.key, change.revision)
        return f"undrained {subject}"


_ACTIONS = msgspec.json.Decoder(Allow | Block | Pause | Resume | Drain | Undrain)


async def act(appliance: Backend, body: bytes) -> str:
    action: Action = _ACTIONS.decode(body)
    log.info("through the status page: %s", done := await action.carry_out(appliance))
    return done


def _one_domain(text: str) -> bytes:
    if text.startswith("*"):
        raise ValueError(f"{quoted(text)} is not the name of one domain")
    return parse_listed(text)


async def _add_rule(appliance: Backend, wire: bytes, kind: str, prefix: str) -> str:
    """A rule that is there already may have addresses or be exact, so it stays as it is."""
    store, layout, name = appliance.builder.store, layout_of(appliance.builder.plan.config), name_text(wire)
    if any(rule.name == name for rule in await rules_over(store, prefix, wire)):
        return f"the store has a rule to {kind} {name} already"
    await _serve(appliance, *await put_rule(store, layout, prefix, StoredRule(name)))
    return f"added a rule to {kind} {name} and the names below it"


async def _serve(appliance: Backend, key: str, revision: int) -> None:
    try:
        await appliance.serve_change(key, revision)
    except OperatorError as error:
        raise OperatorError(f"stored, but not served here yet: {error}") from None
