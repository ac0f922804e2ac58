"""What every command is given, and what it gives back."""

import argparse
import os
import sys
from collections.abc import Callable, Coroutine, Iterable
from functools import cached_property
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from appliance.cli.running_store import ask_appliance, store_name, why_unread
from appliance.config.load import Origin, find_state_dir, parse_config
from appliance.config.schema import Config
from appliance.errors import OperatorError
from appliance.protocol.client import CALL_SECONDS, NotRunningError, call
from appliance.protocol.messages import ReloadReport, StoreChange
from appliance.protocol.running_config import RunningConfig
from appliance.store.back_end import open_store
from appliance.store.interface import Store
from appliance.store.layout import Layout, layout_of
from appliance.system.logs import printable


class Result(NamedTuple):
    report: object  # what --json prints
    text: Iterable[str] | bytes  # lines to print, or bytes to write unchanged
    failure: str | None = None  # if set, the command prints its output and then fails with this message


class ChangeReport(Struct):
    key: str
    revision: int
    generation: int | None  # the generation that serves the change; None if no running appliance confirmed one


def print_note(text: str) -> None:
    print(f"shardns: {printable(text)}", file=sys.stderr)


class Invocation:
    """A command's arguments, with the configuration and the store, which are loaded on first use."""

    def __init__(self, arguments: argparse.Namespace, origin: Origin) -> None:
        self.arguments = arguments
        self.origin = origin
        self.running: RunningConfig | None = None  # set once a running appliance has given its configuration
        self.is_served = False  # whether a running appliance serves the command's change

    @cached_property
    def config(self) -> Config:
        return parse_config(self.origin)

    @cached_property
    def store(self) -> Store:
        return open_store(self.config)

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.config)

    @property
    def has_settings(self) -> bool:
        """Whether there is a configuration file with more than comments in it."""
        return any(line.partition("#")[0].strip() for line in self.origin.text.splitlines())

    @property
    def has_source_flags(self) -> bool:
        given = self.arguments
        return bool(given.hosts or given.blocklist or given.db_file or given.upstream)

    async def join_appliance(self, store_only: bool = False) -> None:
        """Take the running appliance's configuration, or only its store, if the command was given no configuration.

        The system's file was not given, so it yields to an appliance that runs from another file, unless the command
        is about to build from it.
        """
        if self.arguments.config or (self.has_settings and (store_only or os.environ.get("SHARDNS_CONFIG"))):
            return
        state_dir = find_state_dir(self.origin)
        try:
            running = await ask_appliance(state_dir, CALL_SECONDS)
        except NotRunningError:
            return
        except OperatorError:
            if self.has_settings or store_only:
                return
            raise
        if not isinstance(running, RunningConfig):
            if running.etcd and not self.has_settings and not store_only:
                raise OperatorError(
                    f"the running appliance uses etcd at {running.etcd.endpoint}, and is too old to share its"
                    " settings; name its configuration with -c"
                )
        elif not self.has_settings or running.origin.path != self.origin.path:
            self.running, theirs = running, running.config(state_dir)
            self.config = replace(self.config, etcd=theirs.etcd) if store_only else theirs

    async def changed(self, key: str, revision: int, what: str) -> Result:
        """Report a change to the store, after waiting until the local appliance, if one is running, serves it."""
        generation, change, state_dir = None, StoreChange(key, revision), self.config.server.state_dir
        try:
            running = await ask_appliance(state_dir, None)
            self.running = running if isinstance(running, RunningConfig) else None
            if cause := await why_unread(running, self.config, key, revision):
                print_note(f"written to {store_name(self.config)}, but not served here: {cause}")
            else:
                generation = (await call(state_dir, "CatchUp", change, ReloadReport, None)).generation
                self.is_served = True
        except NotRunningError as error:
            print_note(f"{error}; the change is written to {store_name(self.config)}")
        except OperatorError as error:
            print_note(f"stored, but not served here yet: {error}")
        where = f"revision {revision}" + (f", served since generation {generation}" if generation else "")
        return Result(ChangeReport(key, revision, generation), [f"{what} ({where})"])


Command = Callable[[Invocation], Coroutine[None, None, Result]]
