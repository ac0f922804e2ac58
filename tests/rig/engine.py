"""Builds a configuration's data and answers queries from it inside the test's own process."""

import asyncio
import tempfile
import textwrap
from pathlib import Path

import dns.message

from appliance.builder.offline import temporary_generation
from appliance.config.load import Flags, Origin, parse_config
from shm.board.board import Board
from shm.board.counters import CounterBlock
from shm.primitives.wire_names import name_text
from tests.rig.appliance import outcome
from workers.addresses import pack_client
from workers.answering.engine import Engine
from workers.answering.view import View
from workers.forwarding.answers import MISS_HEAD_BYTES


def config_from(text, directory="/"):
    return parse_config(
        Origin(Flags(str(directory), state_dir="state"), f"{directory}/shardns.toml", textwrap.dedent(text))
    )


class Answerer:
    """The real builder and engine, without processes or sockets.

    Each further keyword argument is the name and content of a file that the configuration can refer to.
    """

    def __init__(self, config, cache=2**20, may_wait=True, **files):
        async def build(directory):
            async with temporary_generation(config_from(config, directory)) as (segment_dir, served, self.feeds):
                self.plan = served.plan
                return View(segment_dir.directory, served.manifest)

        with tempfile.TemporaryDirectory() as directory:
            for name, content in files.items():
                Path(directory, name).write_bytes(content if isinstance(content, bytes) else content.encode())
            self.counter_block, self.board = CounterBlock(), Board()
            self.board.new_cache(cache)
            self.engine = Engine(asyncio.run(build(directory)), self.counter_block, self.board, may_wait)

    def exchange(self, packet, client="127.0.0.1", stream=False):
        return self.engine.answer(packet, pack_client(client), stream)[0]

    def ask(self, name, rtype="A", client="127.0.0.1", **options):
        query = dns.message.make_query(name, rtype, **options)
        return dns.message.from_wire(self.exchange(query.to_wire(), client, stream=True))

    def lookup(self, *question, **options):
        return outcome(self.ask(*question, **options))

    def fate(self, name, rtype="A", client="127.0.0.1", **options):
        """Return the set of the upstreams that would be asked, or else the outcome."""
        query = dns.message.make_query(name, rtype, **options).to_wire()
        reply, why = self.engine.answer(query, pack_client(client), True)
        if reply:
            return outcome(dns.message.from_wire(reply))
        forwarding = self.engine.view.manifest.forwarding
        numbers = forwarding.server_sets[forwarding.set_ids.index(why["servers"])]
        return {forwarding.upstreams[number].label for number in numbers}

    def subject_of(self, name, rtype="A"):
        """Return the name that an upstream would be asked for."""
        miss = self.engine.answer(dns.message.make_query(name, rtype).to_wire(), pack_client("127.0.0.1"))[1]["miss"]
        return name_text(miss[MISS_HEAD_BYTES:-4])
