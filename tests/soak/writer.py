"""Keeps changing the model's registers: in the store as the commands do, through the API, and in a list's file."""

import asyncio
import contextlib
import itertools
import json
import threading
from collections import Counter

import dns.exception
import dns.message
import dns.query
from dns.serial import Serial
from grpclib.client import Channel, UnaryUnaryMethod
from grpclib.exceptions import GRPCError, ProtocolError, StreamTerminatedError

from appliance.api import reverse_pb2 as api
from appliance.errors import OperatorError
from appliance.protocol.client import call
from appliance.protocol.messages import ReloadReport, StoreChange
from appliance.store.interface import read_one
from appliance.system.channels import opened
from appliance.system.state_dir import socket_address
from tests.rig.appliance import TIMEOUT, opened_store
from tests.soak.model import STORED_ZONE

_REFUSALS = (OperatorError, GRPCError, ProtocolError, StreamTerminatedError, OSError)
_LIST_EVERY = 100  # changes


async def call_api(daemon, method, response, **fields):
    request = getattr(api, f"{method}Request")
    with socket_address(daemon.state, "control") as address:
        async with opened(Channel(path=address)) as channel:
            stub = UnaryUnaryMethod(channel, f"/shardns.v1.ReverseZoneService/{method}", request, response)
            return await stub(request(**fields), timeout=TIMEOUT)


class Writer:
    def __init__(self, model, daemon, pause, store_config):
        self.acknowledged = Counter()  # by kind
        self.served = 0
        self.refusals = []
        self.complaints = []
        self.wanted = threading.Event()
        self.busy = threading.Lock()  # held during a change
        self._model, self._daemon, self._pause = model, daemon, pause
        self._store, self._layout = opened_store(store_config)
        self._zone = self._serial = None
        self._ending = threading.Event()

    def begin(self):
        """Give each register its first version."""

        async def begin():
            fields = {"cidr": STORED_ZONE, "ptr_pattern": "{4}.stored.test"}
            self._zone = (await call_api(self._daemon, "CreateReverseZone", api.ReverseZone, **fields)).id
            for register in self._model.registers:
                await self._change(register)

        asyncio.run(begin())

    def run(self):
        registers = itertools.cycle(self._model.registers)
        with asyncio.Runner() as runner:
            for turn in itertools.count(1):
                if self._ending.wait(self._pause):
                    return
                with self.busy:
                    try:
                        if self.wanted.is_set():
                            runner.run(self._change(next(registers)) if turn % _LIST_EVERY else self._reload_list())
                    except _REFUSALS as error:
                        self.refusals.append(str(error))

    def end(self):
        self._ending.set()

    def replace_list(self):
        """Write the next version of the blocklist's file. The caller must hold `busy`."""
        register, directory = self._model.list, self._daemon.directory
        register.tried += 1
        (directory / "list.new").write_text(self._model.list_text(register.tried))
        (directory / "list.new").replace(directory / "list")
        self._acknowledge(register)

    def doubt_the_serial(self):
        """Allow the zone's serial to fall back a little.

        Its last few increments may not have reached the store, and are then lost when their segment is damaged.
        """
        if self._serial:
            self._serial -= 10

    async def _reload_list(self):
        self.replace_list()
        await call(self._daemon.state, "Reload", None, ReloadReport, TIMEOUT)
        self._model.list.served = self._model.list.stored

    async def _change(self, register):
        key = self._key(register)
        before = await read_one(self._store, key)
        held = before.values.get(key, b"").decode()
        versions = range(register.stored, register.tried + 1)
        if register.stored and not any(register.value(version) in held for version in versions):
            self.complaints.append(f"version {register.stored} of {register.name} is lost: the store has {held!r}")
        register.tried += 1
        value = register.value(register.tried)
        if register.kind == "override":
            await call_api(self._daemon, "SetPtrOverride", api.PtrOverride, ip=f"10.2.0.{register.number}", ptr=value)
            self._acknowledge(register)
        else:
            rule = json.dumps({"name": register.name, "exact": True, "addresses": [value]})
            text = rule if register.kind == "rule" else f"{value} {register.name}\n"
            revision = await self._store.commit({key: before.changed_at.get(key, 0)}, {key: text.encode()})
            if revision is None:  # an earlier change, which seemed to fail, came in between
                return
            self._acknowledge(register)
            await call(self._daemon.state, "CatchUp", StoreChange(key, revision), ReloadReport, TIMEOUT)
        register.served = register.stored
        self.served += 1
        if register.kind == "host":
            self._check_serial()

    def _key(self, register):
        if register.kind == "override":
            return f"{self._layout.reverse}overrides/{self._zone}/10.2.0.{register.number}"
        return (self._layout.hosts if register.kind == "host" else self._layout.block) + register.name

    def _acknowledge(self, register):
        register.stored = register.tried
        self.acknowledged[register.kind] += 1

    def _check_serial(self):
        with contextlib.suppress(dns.exception.Timeout):  # the load keeps count of what is lost
            query = dns.message.make_query("soak.test", "SOA")
            # An upstream's late reply may come to this port, if a worker had it before.
            reply = dns.query.udp(query, "127.0.0.1", 1, self._daemon.port, ignore_unexpected=True)
            before, self._serial = self._serial, Serial(reply.answer[0][0].serial)
            if before and not self._serial > before:
                self.complaints.append(f"the zone changed, and its serial went from {before} to {self._serial}")
