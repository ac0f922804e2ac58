"""All of XDP, as the supervisor sees it: the configured interfaces, the events that concern them, and their queues."""

import logging
import socket
import time
from collections.abc import Collection, Iterable

import msgspec

from appliance.config.schema import Xdp
from appliance.errors import OperatorError
from appliance.protocol.messages import HandedInterface, XdpReport
from appliance.xdp.attachment import Attachment
from appliance.xdp.destinations import Binding, address_map
from appliance.xdp.interface import Interface
from appliance.xdp.links import Address, Link, has_address_events, open_events, read_addresses
from appliance.xdp.obstacles import explained, find_link, require_capabilities
from shm.board.board import Report
from shm.xdp.queue import Queue

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.5, 30.0


class Interfaces:
    """Workers get their queues by being forked. So when the queues change, the supervisor starts a new set."""

    def __init__(self, board_report: Report, handed: Iterable[HandedInterface] = ()) -> None:
        self.events: socket.socket | None = None  # call `follow` when this is readable
        self.outlives_upgrade = False  # only new code whose configuration has interfaces is sure to know of XDP
        self._board_report = board_report
        self._settings, self._bindings = Xdp([]), list[Binding]()
        self._interfaces: dict[str, Interface] = {}
        self._workers, self._assigned = 1, list[Queue]()
        self._leaving: list[Attachment] = []  # they take no queries, but old workers may have replies to send
        self._held: set[int] = set()  # the links whose queues old workers still have
        self._addresses: list[Address] | None = None
        self._address_maps: dict[tuple[int, bytes], dict[bytes, bytes]] = {}
        self._retry_at, self._retry_seconds = 0.0, _FIRST_RETRY_SECONDS
        self._counts: dict[Queue, tuple[int, int, int]] = {}
        self._socket_drops: int | None = None
        self._sheds = False  # whether any queue does
        for each in handed:
            self._interfaces[each.past.interface] = interface = Interface(each.past, Attachment.inherit(each))
            if not interface.attachment:
                self._held.add(each.index)

    def configure(self, settings: Xdp, sockets: Iterable[socket.socket]) -> bool:
        """Take the queries of these UDP sockets. Returns whether the queues have changed."""
        self._settings, self._bindings = settings, list(dict.fromkeys(map(Binding.of, sockets)))
        for name, interface in self._interfaces.items():
            attachment = interface.attachment
            if attachment and (name not in settings.interfaces or attachment.wanted_mode != settings.mode):
                self._leave(interface)
                log.info("XDP on %s: detaching", name)
            interface.forget_failures()
        names = map(str, settings.interfaces)
        self._interfaces = {name: self._interfaces.get(name) or Interface(XdpReport(name)) for name in names}
        if self.events and not self._interfaces:
            self.events.close()
            self.events = None
        self._addresses, self._retry_seconds = None, _FIRST_RETRY_SECONDS
        self._refresh(retries=True)
        return self._queues() != self._assigned

    def follow(self) -> None:
        if self.events and has_address_events(self.events):
            self._addresses = None
        self._refresh(retries=False)

    def wants_new_workers(self) -> bool:
        """Whether the queues have changed since they were assigned. Call this only when no old worker is left."""
        if self._held and self._queues() == self._assigned:
            self._held.clear()
            while self._leaving:
                self._leaving.pop().close()
            self._refresh(retries=True)
        return self._queues() != self._assigned

    def assign_queues(self, workers: int) -> None:
        """Deal the queues out to a new worker set."""
        self._workers, self._assigned = workers, self._queues()

    def queues_of(self, worker: int) -> list[Queue]:
        return self._assigned[worker :: self._workers]

    def check(self, socket_drops: int) -> None:
        """Try again where that is due, decide which queues shed their excess, and post the counts if they moved.

        A query that finds its queue full goes to the sockets, at several times the cost. In a flood that would take
        the cores from the queues, so while the sockets overflow too, the program drops such queries. That does not hold
        where some workers have no queue, and so can help only through their sockets.
        """
        if self._retry_at and time.monotonic() >= self._retry_at:
            self._retry_seconds = min(2 * self._retry_seconds, _LAST_RETRY_SECONDS)
            self._refresh(retries=True)
        before, self._counts = self._counts, {queue: queue.gate_counts() for queue in self._assigned}
        sockets_overflow, self._socket_drops = self._socket_drops not in (None, socket_drops), socket_drops
        if self._counts == before and not self._sheds:
            return
        self._sheds = False
        for queue, (_, diverted, shed) in self._counts.items():
            _, diverted_before, shed_before = before.get(queue, (0, diverted, shed))
            is_flooded = shed > shed_before or (sockets_overflow and diverted > diverted_before)
            queue.set_shedding(sheds := is_flooded and len(self._counts) >= self._workers)
            self._sheds |= sheds
        self._post()

    def hand_over(self) -> list[HandedInterface]:
        """Return the attachments that the new code is to have. The exec closes the others."""
        return [each.handed() for each in self._attachments()] if self.outlives_upgrade else []

    def withdraw(self) -> None:
        """Take no more queries. The programs stay attached until this process ends or closes them."""
        for interface in self._interfaces.values():
            self._leave(interface)

    def close(self, kept: Collection[Queue] = ()) -> None:
        """Close all but the queues in `kept`, as a child must. This process is done with XDP's setup afterwards."""
        for attachment in (*self._attachments(), *self._leaving):
            attachment.close(kept)
        self._interfaces, self._leaving = {}, []
        if self.events:
            self.events.close()

    def _attachments(self) -> list[Attachment]:
        return [each.attachment for each in self._interfaces.values() if each.attachment]

    def _queues(self) -> list[Queue]:
        return [each.queue for attachment in self._attachments() for each in attachment.sockets]

    def _leave(self, interface: Interface) -> None:
        self._leaving += interface.leave()
        self._held.update(each.index for each in self._leaving)

    def _refresh(self, retries: bool) -> None:
        for name, interface in self._interfaces.items():
            try:
                require_capabilities()
                with explained("watch the interfaces"):
                    self.events = self.events or open_events()
                link = find_link(name)
                if interface.attachment and not interface.attachment.fits(link):
                    self._leave(interface)
                if not link or link.ifindex not in self._held:
                    interface.fit(link, self._settings.mode, retries, self._address_map)
            except OperatorError as error:
                interface.fail(error)
        if not any(each.error for each in self._interfaces.values()):
            self._retry_at, self._retry_seconds = 0.0, _FIRST_RETRY_SECONDS
        elif retries or not self._retry_at:
            self._retry_at = time.monotonic() + self._retry_seconds
        self._post()

    def _address_map(self, link: Link) -> dict[bytes, bytes]:
        """A machine may have thousands of addresses, and links that come and go, so this is cached."""
        if self._addresses is None:
            with explained("read the machine's addresses"):
                self._addresses, self._address_maps = read_addresses(), {}
        if (key := (link.ifindex, link.mac)) not in self._address_maps:
            self._address_maps[key] = address_map(link, self._addresses, self._bindings)
        return self._address_maps[key]

    def _post(self) -> None:
        self._board_report.post(msgspec.msgpack.encode([each.report() for each in self._interfaces.values()]))
