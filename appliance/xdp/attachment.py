"""Our XDP program on one interface, with its maps and the sockets of each queue."""

import contextlib
import errno
import logging
import os
import struct
from collections.abc import Collection, Iterator
from typing import Self

from msgspec.structs import replace

from appliance.errors import OperatorError
from appliance.protocol.messages import HandedInterface, XdpReport
from appliance.system.logs import about
from appliance.xdp import bpf
from appliance.xdp.links import Link
from appliance.xdp.obstacles import ANOTHER_PROGRAM, NO_NATIVE_MODE, explained
from appliance.xdp.program import KEY_BYTES, Maps, assemble, create_maps
from appliance.xdp.sockets import QueueSockets, inherit_queue, open_queue
from shm.xdp.queue import LAYOUT_VERSION, Queue

log = logging.getLogger(__name__)

# Without copying, the card receives all its traffic into our frames, of whose 2,048 bytes the kernel keeps 256. Some
# drivers would drop what does not fit.
MAX_ZERO_COPY_MTU = 2048 - 256 - 26


class BindingError(OperatorError):
    """A failure after the program was attached. Unlike the others, each such attempt may interrupt the interface."""


class Attachment:
    """The program stays on the interface only while `link` is open, so no child may keep that descriptor."""

    def __init__(self, index: int, wanted_mode: str, past: XdpReport, link: int, maps: Maps) -> None:
        """`past` has the mode, and the counts of the interface's earlier attachments."""
        self.index, self.wanted_mode = index, wanted_mode
        self.sockets: list[QueueSockets] = []
        self._past, self._link, self._maps = past, link, maps
        self._addresses: dict[bytes, bytes] = {}

    @classmethod
    def make(cls, link: Link, wanted_mode: str, past: XdpReport) -> Self:
        """Attach to an interface, or raise OperatorError.

        Attaching restarts the queues of many cards, so it is done only after nearly all else that can fail.
        """
        with contextlib.ExitStack() as undo:
            maps = new_maps(link, undo)
            sockets = open_sockets(link, maps, range(link.queues), undo)
            with loaded_program(maps) as program:
                descriptor, mode = _attach(program, link, wanted_mode)
            undo.callback(os.close, descriptor)
            attachment = cls(link.ifindex, wanted_mode, replace(past, mode=mode, error=None), descriptor, maps)
            attachment._bind(link, sockets)
            undo.pop_all()
        return attachment

    @classmethod
    def inherit(cls, handed: HandedInterface) -> Self | None:
        """Take over an attachment after an upgrade, and give it this code's program. If that fails, it is closed."""
        unclaimed = list(handed.descriptors)
        for descriptor in unclaimed:
            os.set_inheritable(descriptor, False)
        attachment = None
        try:
            if handed.layout != LAYOUT_VERSION:
                raise OperatorError("its queues have another layout")
            attachment = cls(handed.index, handed.wanted_mode, handed.past, unclaimed[0], Maps(*unclaimed[1:4]))
            del unclaimed[:4]
            with explained("take over its queues"), loaded_program(attachment._maps) as program:
                while unclaimed:
                    number = len(attachment.sockets)
                    attachment.sockets.append(inherit_queue(unclaimed[:3], attachment._maps.gates, number))
                    del unclaimed[:3]
                attachment._addresses = dict.fromkeys(bpf.keys(attachment._maps.addresses, KEY_BYTES), b"")
                bpf.replace(attachment._link, program)
        except OperatorError as error:
            log.warning("XDP on %s is set up anew: %s", handed.past.interface, error)
            if attachment:
                attachment.close()
            for descriptor in unclaimed:
                os.close(descriptor)
            return None
        return attachment

    def handed(self) -> HandedInterface:
        of_queues = [descriptor for each in self.sockets for descriptor in each.descriptors]
        descriptors = [self._link, *self._maps, *of_queues]
        return HandedInterface(LAYOUT_VERSION, self.index, self.wanted_mode, descriptors, self._past)

    def add_queues(self, link: Link) -> None:
        """Make sockets for the queues that the interface has gained, or raise OperatorError."""
        with contextlib.ExitStack() as undo:
            self._bind(link, open_sockets(link, self._maps, range(len(self.sockets), link.queues), undo))
            undo.pop_all()

    def fits(self, link: Link | None) -> bool:
        """Whether the sockets can go on serving this interface."""
        if not link or link.ifindex != self.index or self.sockets[0].has_lost_its_interface():
            return False
        return link.mtu <= MAX_ZERO_COPY_MTU or not any(each.queue.zero_copy for each in self.sockets)

    def set_addresses(self, wanted: dict[bytes, bytes]) -> None:
        """With no addresses, the program leaves everything to the kernel. Only adding one can fail."""
        for key in self._addresses.keys() - wanted.keys():
            bpf.delete(self._maps.addresses, key)
            del self._addresses[key]
        with explained("tell the program our addresses"):
            for key, value in wanted.items():
                if self._addresses.get(key) != value:
                    bpf.update(self._maps.addresses, key, value)
                    self._addresses[key] = value

    def report(self) -> XdpReport:
        past, counts = self._past, [each.queue.gate_counts() for each in self.sockets]
        return replace(
            past,
            zero_copy=all(each.queue.zero_copy for each in self.sockets),
            queues=len(self.sockets),
            queries=past.queries + sum(admitted for admitted, _, _ in counts),
            diverted=past.diverted + sum(diverted for _, diverted, _ in counts),
            drops=past.drops + sum(each.queue.drops() for each in self.sockets),
        )

    def close(self, kept: Collection[Queue] = ()) -> None:
        """Close this process's descriptors and mappings, but for what a worker needs of the queues in `kept`.

        In the supervisor that detaches the program, after which a driver that works without copying sends no more.
        """
        for descriptor in (self._link, *self._maps):
            os.close(descriptor)
        for each in self.sockets:
            if each.queue in kept:
                os.close(each.memory)
            else:
                each.close()

    def _bind(self, link: Link, sockets: list[QueueSockets]) -> None:
        may_skip_copying = self._past.mode == "native" and link.mtu <= MAX_ZERO_COPY_MTU
        try:
            for number, each in enumerate(sockets, len(self.sockets)):
                with explained(f"use its queue {number}"):
                    each.bind(self.index, number, may_skip_copying)
                    bpf.update(self._maps.sockets, struct.pack("=I", number), struct.pack("=I", each.queue.descriptor))
        except OperatorError as error:
            raise BindingError(error) from None
        self.sockets += sockets


def new_maps(link: Link, closing: contextlib.ExitStack) -> Maps:
    with explained("make a BPF map"):
        return create_maps(link.most_queues, closing)


def open_sockets(link: Link, maps: Maps, numbers: range, closing: contextlib.ExitStack) -> list[QueueSockets]:
    return [
        closing.enter_context(contextlib.closing(open_queue(maps.gates, number, link.queues))) for number in numbers
    ]


@contextlib.contextmanager
def loaded_program(maps: Maps) -> Iterator[int]:
    with explained("load the XDP program"):
        program = bpf.load_program(assemble(maps))
    try:
        yield program
    finally:
        os.close(program)


def _attach(program: int, link: Link, wanted_mode: str) -> tuple[int, str]:
    """Return the BPF link's descriptor and its mode."""
    with explained("attach the XDP program"):
        if wanted_mode != "generic":
            try:
                return bpf.attach(program, link.ifindex, native=True), "native"
            except OSError as error:
                cause = f"its driver refuses native XDP: {error.strerror}, with an MTU of {link.mtu}"
                if error.errno in (errno.EBUSY, errno.EEXIST):
                    raise OperatorError(ANOTHER_PROGRAM) from None
                if wanted_mode == "native":
                    raise OperatorError(NO_NATIVE_MODE if error.errno == errno.EOPNOTSUPP else cause) from None
                if error.errno != errno.EOPNOTSUPP:
                    log.warning("XDP on %s: %s", link.name, cause, extra=about(link.name))
        return bpf.attach(program, link.ifindex, native=False), "generic"
