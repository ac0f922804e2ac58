"""The AF_XDP sockets of one queue, with their memory."""

import contextlib
import ctypes
import errno
import os
import socket
import struct
import time
from typing import NamedTuple

from appliance.system.libc import libc
from appliance.xdp.obstacles import explained, too_little_locked_memory
from shm.xdp.queue import MEMORY_BYTES, Queue

_AF_XDP = 44
_SHARED_MEMORY, _COPY, _USE_NEED_WAKEUP = 1, 2, 8
_BUSY_PAUSES = (0.01, 0.02, 0.04, 0.08, 0.16)  # the kernel frees a closed socket's queue a little later


class QueueSockets(NamedTuple):
    receiver: socket.socket
    sender: socket.socket
    memory: int
    queue: Queue

    @property
    def descriptors(self) -> list[int]:
        return [self.receiver.fileno(), self.sender.fileno(), self.memory]

    def bind(self, interface: int, number: int, may_skip_copying: bool) -> None:
        """Bind to a queue. Left to choose, the kernel copies only if the driver cannot do without."""
        _bind(self.receiver, _USE_NEED_WAKEUP | (0 if may_skip_copying else _COPY), interface, number, 0)
        _bind(self.sender, _SHARED_MEMORY, interface, number, self.receiver.fileno())
        self.queue.note_binding()

    def has_lost_its_interface(self) -> bool:
        """The kernel tells this only once."""
        return self.receiver.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == errno.ENETDOWN

    def close(self) -> None:
        self.queue.unmap()
        self.sender.close()
        self.receiver.close()
        os.close(self.memory)


def open_queue(gates: int, number: int, queues: int) -> QueueSockets:
    """Return unbound sockets for queue `number` of `queues`, or raise OperatorError."""
    with explained("make an AF_XDP socket"), contextlib.ExitStack() as undo:
        receiver, sender = (undo.enter_context(socket.socket(_AF_XDP, socket.SOCK_RAW)) for _ in range(2))
        undo.callback(os.close, memory := os.memfd_create("shardns-xdp"))
        os.ftruncate(memory, MEMORY_BYTES)
        try:
            queue = Queue(receiver, sender, memory, gates, number, new=True)
        except OSError as error:
            if error.errno == errno.ENOBUFS:
                raise too_little_locked_memory(queues) from None
            raise
        undo.pop_all()
    return QueueSockets(receiver, sender, memory, queue)


def inherit_queue(descriptors: list[int], gates: int, number: int) -> QueueSockets:
    """Take over a queue's `descriptors` after an upgrade. If this raises OSError, the caller still has them."""
    *sockets, memory = descriptors
    receiver, sender = (socket.socket(_AF_XDP, socket.SOCK_RAW, 0, each) for each in sockets)
    try:
        queue = Queue(receiver, sender, memory, gates, number, new=False)  # before Linux 6.4, only unbound rings map
        queue.note_binding()
    except OSError:
        receiver.detach()
        sender.detach()
        raise
    return QueueSockets(receiver, sender, memory, queue)


def _bind(sock: socket.socket, *fields: int) -> None:
    address, pauses = struct.pack("=HHIII", _AF_XDP, *fields), [*_BUSY_PAUSES]
    while libc.bind(sock.fileno(), address, len(address)):
        if (code := ctypes.get_errno()) != errno.EBUSY or not pauses:
            raise OSError(code, os.strerror(code))
        time.sleep(pauses.pop(0))
