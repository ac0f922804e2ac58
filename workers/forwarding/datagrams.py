"""Asking over UDP. Each query has a socket of its own, so the kernel picks a random port and checks the sender."""

import select
import socket
from functools import partial

from workers.forwarding.attempt import Attempt

_KIND = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
_MAX_REPLY = 4096  # well above what we ask for


class Datagrams:
    """They share an epoll of their own, so that one wake-up of trio serves them all."""

    def __init__(self) -> None:
        self.poller = select.epoll()
        self._open: dict[int, tuple[socket.SocketType, Attempt]] = {}

    def ask(self, address: tuple[str, int], attempt: Attempt) -> None:
        try:
            sock = socket.SocketType(socket.AF_INET6 if ":" in address[0] else socket.AF_INET, _KIND)
            self._open[descriptor := sock.fileno()] = sock, attempt
            attempt.abandon = partial(self._close, descriptor)
            sock.connect(address)
            sock.send(attempt.query())
            self.poller.register(descriptor, select.EPOLLIN)
        except OSError as error:
            attempt.fail(error.strerror or str(error))

    def receive(self) -> None:
        for descriptor, _ in self.poller.poll(0, 256):
            if found := self._open.get(descriptor):
                try:
                    reply = found[0].recv(_MAX_REPLY)
                except BlockingIOError:  # the event was of a socket that has since been closed, and its number reused
                    continue
                except OSError as error:
                    found[1].fail(error.strerror or str(error))
                else:
                    found[1].hear(reply)

    def _close(self, descriptor: int) -> None:
        self._open.pop(descriptor)[0].close()
