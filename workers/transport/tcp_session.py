"""Serves one TCP connection. Queries that must wait are answered when they are ready, out of order (RFC 7766)."""

import contextlib
import os
import time
from collections.abc import Callable

import trio

from workers.answering.engine import SECONDARY
from workers.transport.framing import answer_frames
from workers.transport.slow_path import SlowPath

_READ_SIZE = 16384
_WRITE_SIZE = 16384
_STEP_SECONDS = 0.002  # how long a transfer may keep the other tasks waiting
_MAX_WAITING = 128  # with this many queries waiting for upstreams, reading from the connection pauses


class TcpSession:
    def __init__(
        self, stream: trio.SocketStream, client: bytes, slow: SlowPath, extend_deadline: Callable[[bool], None]
    ) -> None:
        """`extend_deadline(busy)` restarts the idle timeout; `busy` says that work for the client is under way.

        It is called only for a reply or for a complete query that must wait. Bytes that trickle in do not extend the
        timeout (RFC 7766 section 6.2.3).
        """
        self._stream, self._client, self._slow, self._extend_deadline = stream, client, slow, extend_deadline
        self._sending = trio.StrictFIFOLock()
        self._room = trio.Semaphore(_MAX_WAITING)

    async def run(self) -> None:
        received = bytearray()
        async with trio.open_nursery() as nursery:
            while data := await self._stream.receive_some(_READ_SIZE):
                received += data
                while any(taken := answer_frames(self._slow.engine, received, self._client)):
                    await self._send(taken[0])
                    for miss, packet in taken[1]:
                        if packet is None:
                            self._slow.forwarder.fetch(miss)
                        elif miss is SECONDARY:
                            await self._answer_secondary(packet)
                        else:
                            await self._room.acquire()
                            self._extend_deadline(True)
                            nursery.start_soon(self._answer_later, packet, miss, time.monotonic_ns())

    async def _answer_secondary(self, packet: bytes) -> None:
        self._extend_deadline(True)
        with contextlib.closing(self._slow.transfers.answer(packet, self._client, stream=True)) as messages:
            began = time.monotonic()
            for message in messages:
                self._slow.give_way()
                if message:
                    await self._send(self._write_at_once(_framed(message)), busy=True)
                if time.monotonic() > began + _STEP_SECONDS:
                    self._extend_deadline(True)
                    await trio.lowlevel.checkpoint()
                    began = time.monotonic()
        self._extend_deadline(self._room.value < _MAX_WAITING)

    def _write_at_once(self, data: bytes) -> bytes:
        """Write as much as the socket takes now, and return the rest. No write is so long that UDP queries notice."""
        rest = memoryview(data)
        with contextlib.suppress(OSError):  # sending the rest will wait, or raise
            while rest and not self._sending.locked():
                rest = rest[os.write(self._stream.socket.fileno(), rest[:_WRITE_SIZE]) :]
                self._slow.give_way()
        return bytes(rest)

    async def _answer_later(self, packet: bytes, miss: bytes | None, received: int) -> None:
        reply, fetches = b"", 0
        while miss and not reply:
            fetched, fetches = await self._slow.fetched(miss), fetches + 1
            reply, why = self._slow.engine.answer(packet, self._client, True, fetched, received, fetches)
            miss = why["miss"]
        await self._send(_framed(reply))
        self._room.release()
        self._extend_deadline(self._room.value < _MAX_WAITING)

    async def _send(self, data: bytes, busy: bool = False) -> None:
        if not data:
            return
        if self._room.value == _MAX_WAITING:  # no query is waiting, so no other task can be sending
            await self._stream.send_all(data)
        else:
            async with self._sending:
                await self._stream.send_all(data)
        self._extend_deadline(busy or self._room.value < _MAX_WAITING)


def _framed(message: bytes) -> bytes:
    return len(message).to_bytes(2) + message
