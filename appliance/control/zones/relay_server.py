"""Takes the UPDATE and NOTIFY messages that the workers pass on. It listens only once some zone can take one."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Awaitable, Callable
from pathlib import Path

import msgspec

from appliance.builder.builder import Builder
from appliance.errors import describe_os_error
from appliance.system.state_dir import socket_address
from workers.transfers.relay_messages import SOCKET_NAME, Relayed, Verdict

log = logging.getLogger(__name__)

_BACKLOG = 4096
_RETRY_SECONDS = 2


class RelayServer:
    def __init__(self, builder: Builder, answer: Callable[[Relayed], Awaitable[Verdict]]) -> None:
        self.wake = asyncio.Event()
        self._builder, self._answer = builder, answer
        self._running: dict[bytes, asyncio.Future[Verdict]] = {}

    async def run(self) -> None:
        while not ((served := self._builder.served) and (served.manifest.takes_updates or served.manifest.primaries)):
            del served
            await self.wake.wait()
            self.wake.clear()
        del served
        while True:
            try:
                server = await asyncio.start_unix_server(self._serve, sock=self._bound(), backlog=_BACKLOG)
            except OSError as error:
                log.error("cannot take updates or NOTIFY: %s", describe_os_error(error))
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                await server.serve_forever()

    def _bound(self) -> socket.socket:
        state_dir = self._builder.segment_dir.state_dir
        with socket.socket(socket.AF_UNIX) as sock, socket_address(state_dir, SOCKET_NAME) as address:
            Path(address).unlink(missing_ok=True)
            sock.bind(address)
            Path(address).chmod(0o600)
            return sock.dup()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """A client sends a datagram again if the reply is late. That must not be taken for a second update."""
        with contextlib.closing(writer), contextlib.suppress(OSError, msgspec.DecodeError):
            encoded = await reader.read()
            if encoded not in self._running:
                self._running[encoded] = asyncio.ensure_future(
                    self._answer(msgspec.msgpack.decode(encoded, type=Relayed))
                )
                self._running[encoded].add_done_callback(lambda _: self._running.pop(encoded))
            verdict = await self._running[encoded]
            if not writer.is_closing():
                writer.write(msgspec.msgpack.encode(verdict))
