"""Passes an UPDATE or a NOTIFY to the control process, which alone writes to the store and fetches zones.

Each request has a connection of its own. Both sides send one value as MessagePack, and then end their half.
"""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager

import msgspec
import trio

from workers.transfers.relay_messages import MOST_REQUESTS, Relayed, Verdict

log = logging.getLogger(__name__)

_SECONDS = 25  # which is less than a connection waits for its answers
_RETRY_SECONDS = 0.05
_SERVFAIL = 2


class RelayLink:
    def __init__(self, address: Callable[[], AbstractContextManager[str]], nursery: trio.Nursery) -> None:
        self.waiting = 0
        self._address, self._nursery = address, nursery

    def ask(self, request: Relayed, then: Callable[[Verdict], None]) -> None:
        if self.waiting >= MOST_REQUESTS:
            then(Verdict(_SERVFAIL, "too many requests are under way"))
        else:
            self.waiting += 1
            self._nursery.start_soon(self._run, request, then)

    async def _run(self, request: Relayed, then: Callable[[Verdict], None]) -> None:
        try:
            with trio.fail_after(_SECONDS):
                async with await self._connect() as stream:
                    await stream.send_all(msgspec.msgpack.encode(request))
                    await stream.send_eof()
                    verdict = msgspec.msgpack.decode(b"".join([piece async for piece in stream]), type=Verdict)
        except (OSError, trio.BrokenResourceError, trio.TooSlowError, msgspec.DecodeError):
            log.warning("the builder has not answered an UPDATE or a NOTIFY")
            verdict = Verdict(_SERVFAIL, "it is not known whether the request was carried out")
        self.waiting -= 1
        then(verdict)

    async def _connect(self) -> trio.SocketStream:
        """Waits for a control process that is being replaced."""
        while True:
            try:
                with self._address() as address:
                    return await trio.open_unix_socket(address)
            except (FileNotFoundError, ConnectionRefusedError, BlockingIOError):
                await trio.sleep(_RETRY_SECONDS)
