"""Keeps XDP attached to the configured interfaces, as they and the machine's addresses come and go."""

import contextlib
import logging
import socket
import time
from collections.abc import Collection, Iterable
from functools import cache

import msgspec

from appliance.config.schema import Xdp
from appliance.errors import OperatorError
from appliance.protocol.messages import HandedInterface, XdpReport
from appliance.system.logs import about
from appliance.xdp.attachment import Attachment
from appliance.xdp.destinations import Binding, address_map
from appliance.xdp.links import Link, open_events, read_addresses
from appliance.xdp.obstacles import explained, require_capabilities, require_vacant, usable_link
from shm.board.board import Report
from shm.xdp.queue import Queue

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.5, 30.0


class Interfaces:
    """Workers get their queues by being forked. So when the queues change, the supervisor starts a new set."""

    def __init__(self, board_report: Report, handed: Iterable[HandedInterface] = ()) -> None:
        self.events: socket.socket | None = None  # call `follow` when this is readable
        self._needs_workers = False
        # The interfaces in the configuration of a pending upgrade. Code without XDP can have none.
        self.kept_by_upgrade: Collection[str] = ()
        self._board_report = board_report
        self._settings, self._workers, self._bindings = Xdp([]), 1, list[Binding]()
        self._attached: dict[str, Attachment] = {}
        self._reports: dict[str, XdpReport] = {}  # the last of each interface
        self._held: set[int] = set()  # the interfaces that we have left, but whose queues old workers still have
        self._failed: dict[str, Link] = {}  # how each interface was when attaching to it failed
        self._retry_at, self._retry_seconds = 0.0, _FIRST_RETRY_SECONDS
        self._counts: dict[Queue, tuple[int, int, int]] = {}
        self._socket_drops: int | None = None
        for each in handed:
            self._reports[each.past.interface] = msgspec.structs.replace(each.past, mode="sockets")
            if attachment := Attachment.inherit(each):
                self._attached[each.past.interface] = attachment
            else:
                self._held.add(each.index)

    def configure(self, settings: Xdp, sockets: Iterable[socket.socket]) -> bool:
        """Take the queries of these UDP sockets. Returns whether the queues have changed."""
        self._settings, self._bindings = settings, list(dict.fromkeys(map(Binding.of, sockets)))
        for name, attachment in list(self._attached.items()):
            if name not in settings.interfaces or attachment.wanted_mode != settings.mode:
                self._detach(name)
                log.info("XDP on %s: detached", name)
        if self.events and not settings.interfaces:
            self.events.close()
            self.events = None
        self._retry_seconds = _FIRST_RETRY_SECONDS
        self._refresh(retries=True)
        return self._needs_workers

    def follow(self) -> None:
        assert self.events
        with contextlib.suppress(OSError):  # the events only say when to look, so it is no matter if some were lost
            while self.events.recv(1):
                pass
        self._refresh(retries=False)

    def wants_new_workers(self) -> bool:
        """Whether the queues have changed since they were assigned. Call this only when no old worker is left."""
        if self._held and not self._needs_workers:
            self._held.clear()
            self._refresh(retries=True)
        return self._needs_workers

    def assign_queues(self, workers: int) -> None:
        """Deal the queues out to a new worker set."""
        self._workers, self._needs_workers = workers, False

    def check(self, socket_drops: int) -> None:
        """Try again where that is due, decide which queues shed their excess, and post the counts if they moved.

        A query that finds its queue full goes to the sockets, at several times the cost. In a flood that would take
        the cores from the queues, so while the sockets overflow too, the program drops such queries. That does not hold
        where some workers have no queue, and so can help only through their sockets.
        """
        if self._retry_at and time.monotonic() >= self._retry_at:
            self._retry_seconds = min(2 * self._retry_seconds, _LAST_RETRY_SECONDS)
            self._refresh(retries=True)
        before, self._counts = self._counts, {queue: queue.gate_counts() for queue in self._queues()}
        sockets_overflow, self._socket_drops = self._socket_drops not in (None, socket_drops), socket_drops
        for queue, (_, diverted, shed) in self._counts.items():
            _, diverted_before, shed_before = before.get(queue, (0, diverted, shed))
            is_flooded = shed > shed_before or (sockets_overflow and diverted > diverted_before)
            queue.set_shedding(is_flooded and len(self._counts) >= self._workers)
        if self._counts != before:
            self._post()

    def queues_of(self, worker: int) -> list[Queue]:
        return self._queues()[worker :: self._workers]

    def hand_over(self) -> list[HandedInterface]:
        """Return the attachments that the new code is to keep. The exec closes the others."""
        return [each.handed() for name, each in self._attached.items() if name in self.kept_by_upgrade]

    def close(self, kept: Collection[Queue] = ()) -> None:
        """Close all but the queues in `kept`. In the supervisor, that takes the program off every interface."""
        while self._attached:
            self._attached.popitem()[1].close(kept)
        if self.events:
            self.events.close()

    def _queues(self) -> list[Queue]:
        return [each.queue for attachment in self._attached.values() for each in attachment.sockets]

    def _refresh(self, retries: bool) -> None:
        addresses, has_failed = cache(read_addresses), False
        for name in map(str, self._settings.interfaces):
            report = self._reports.setdefault(name, XdpReport(name))
            try:
                if link := self._fit(name, retries):
                    with explained("read the machine's addresses"):
                        self._attached[name].set_addresses(address_map(link, addresses(), self._bindings))
            except OperatorError as error:
                if name in self._attached:
                    self._detach(name)
                if str(error) != report.error:
                    log.warning("XDP on %s: serving on sockets, since %s", name, error, extra=about(name))
                self._reports[name].error = str(error)
            has_failed |= name not in self._attached
        if not has_failed:
            self._retry_at, self._retry_seconds = 0.0, _FIRST_RETRY_SECONDS
        elif retries or not self._retry_at:
            self._retry_at = time.monotonic() + self._retry_seconds
        self._post()

    def _fit(self, name: str, retries: bool) -> Link | None:
        """Fit the attachment to the interface as it is now. Returns None if there is to be none for the moment."""
        require_capabilities()
        with explained("watch the interfaces"):
            self.events = self.events or open_events()
        link, attachment = usable_link(name), self._attached.get(name)
        if attachment and (attachment.index != link.ifindex or attachment.sockets[0].has_lost_its_interface()):
            self._detach(name)
            link, attachment = usable_link(name), None
        if attachment:
            if link.queues > len(attachment.sockets):
                attachment.add_queues(link)
                self._needs_workers = True
            return link
        if link.ifindex in self._held or (self._failed.get(name) == link and not retries):
            return None  # a failed attempt causes events itself, and those must not cause another
        self._failed[name] = link
        require_vacant(link)
        self._attached[name] = attachment = Attachment.make(link, self._settings.mode, self._reports[name])
        del self._failed[name]
        self._needs_workers, report = True, attachment.report()
        copying = "without copying" if report.zero_copy else "copying"
        log.info("XDP on %s: %s, %s, queues: %d", name, report.mode, copying, report.queues, extra=about(name))
        return link

    def _detach(self, name: str) -> None:
        attachment = self._attached.pop(name)
        last = attachment.report()
        self._reports[name] = XdpReport(name, queries=last.queries, diverted=last.diverted, drops=last.drops)
        attachment.close()
        self._held.add(attachment.index)
        self._needs_workers = True

    def _post(self) -> None:
        self._reports.update((name, attachment.report()) for name, attachment in self._attached.items())
        self._board_report.post(msgspec.msgpack.encode([self._reports[name] for name in self._settings.interfaces]))
