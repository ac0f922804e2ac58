"""The part of netfilter's netlink protocol that sets need.

The kernel handles each request before `send` returns, so its replies can be read without waiting.
"""

import itertools
import os
import socket
import struct
from collections.abc import Sequence
from typing import NamedTuple

from appliance.system.netlink_attributes import attribute, parse

EXCLUSIVE, CREATE = 0x200, 0x400
IN_NETWORK_ORDER = 0x4000

_NETLINK_NETFILTER = 12
_REQUEST, _ACKNOWLEDGE, _DUMP = 1, 4, 0x300
_ERROR, _DONE, _BATCH_BEGIN, _BATCH_END = 2, 3, 16, 17
_BATCH_GENERATION = 1
_HEAD = struct.Struct("=IHHII")


class Message(NamedTuple):
    subsystem: int
    command: int
    family: int
    attributes: bytes
    flags: int = 0


class Netlink:
    """A netfilter netlink socket, opened on first use. Its methods raise OSError with the kernel's error code."""

    def __init__(self) -> None:
        self._socket: socket.socket | None = None
        self._numbers = itertools.count(1)

    def ask(self, message: Message) -> dict[int, bytes]:
        """Send one request and return the attributes of the reply, which are empty if it is only acknowledged."""
        return self._exchange(self._encode(message))

    def start_of_dump(self, message: Message) -> dict[int, bytes]:
        """Return the attributes of a dump's first message, which are empty if the dump fails or has none."""
        with _open_socket() as sock:  # closing it cancels the rest of the dump
            sock.send(self._encode(message._replace(flags=_DUMP)))
            data = sock.recv(65536)
        size, kind = _HEAD.unpack_from(data)[:2]
        return {} if kind in (_ERROR, _DONE) else parse(data[20:size])

    def commit(self, messages: Sequence[Message], generation: bytes = b"") -> None:
        """Send messages as one transaction: all take effect or none does, and no packet sees a state in between.

        With a `generation` of the ruleset, the transaction fails if the ruleset has changed since then.
        """
        condition = attribute(_BATCH_GENERATION, generation) if generation else b""
        begin = self._frame(_BATCH_BEGIN, 0, 0, messages[0].subsystem, condition)
        end = self._frame(_BATCH_END, 0, 0, messages[0].subsystem, b"")
        self._exchange(b"".join([begin, *map(self._encode, messages), end]))

    def _encode(self, message: Message) -> bytes:
        kind = message.subsystem << 8 | message.command
        return self._frame(kind, _ACKNOWLEDGE | message.flags, message.family, 0, message.attributes)

    def _frame(self, kind: int, flags: int, family: int, resource: int, attributes: bytes) -> bytes:
        head = _HEAD.pack(20 + len(attributes), kind, _REQUEST | flags, next(self._numbers) % 2**32, 0)
        return head + struct.pack(">BBH", family, 0, resource) + attributes

    def _exchange(self, request: bytes) -> dict[int, bytes]:
        if not self._socket:
            self._socket = _open_socket()
        self._socket.send(request)
        reply, code = {}, 0
        while True:
            try:
                data = self._socket.recv(65536)
            except BlockingIOError:
                break
            size, kind = _HEAD.unpack_from(data)[:2]
            if kind == _ERROR:
                code = code or -struct.unpack_from("=i", data, _HEAD.size)[0]
            else:
                reply = parse(data[20:size])
        if code:
            raise OSError(code, os.strerror(code))
        return reply


def _open_socket() -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, _NETLINK_NETFILTER)
