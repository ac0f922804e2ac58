"""Keeping trio's thread and the connections' from holding up the UDP threads, with which they share a core.

A UDP thread that wakes just after it has run has used its share of the core, so Linux considers it again only at the
next tick, up to 4 ms later. If the other thread yields, the scheduler considers it at once.
"""

import os
from collections.abc import Sequence
from time import monotonic

import trio

from workers.transport.udp import UdpServer

_TURN_SECONDS = 0.0001  # the least time between checks, so that a run of short steps does not pay for a yield each


class UdpPriority(trio.abc.Instrument):
    """Yields the core after a step of a trio task if a UDP socket has queries waiting."""

    def __init__(self, servers: Sequence[UdpServer]) -> None:
        self._servers = servers
        self._due = 0.0

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        if monotonic() >= self._due:
            self.give_way()

    def give_way(self) -> None:
        """A task that works for long calls this in between, since that costs far less than ending its step."""
        for server in self._servers:
            if server.has_queries():
                os.sched_yield()
                break
        self._due = monotonic() + _TURN_SECONDS
