"""Connecting to the first of a host's addresses that responds (RFC 8305)."""

import socket
from collections.abc import Awaitable, Callable, Sequence

import trio

from shm.primitives.wire_names import is_address

Lookup = Callable[[], Awaitable[list[str]]]  # returns some of a host's addresses, or raises OSError

_STAGGER_SECONDS = 0.25  # how long one address has before the next is tried too


async def look_up(host: str) -> list[str]:
    """Return the host itself if it is an address, and otherwise ask the system's resolver."""
    if is_address(host):
        return [host]
    try:
        found = await trio.socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except socket.gaierror as error:
        raise OSError(f"the system's resolver cannot find {host} ({error.strerror}); see forward.bootstrap") from None
    return [str(address[0]) for *_, address in found]


class Dialer:
    """Makes one connection. The lookups run at the same time, and each one's addresses are tried as they come."""

    def __init__(self, port: int, lookups: Sequence[Lookup]) -> None:
        self.has_address = False
        self._port, self._lookups = port, lookups
        self._errors: list[OSError] = []  # those of connecting come first, as they say more
        self._connected: socket.socket | None = None

    async def connect(self) -> socket.socket:
        """Return a non-blocking socket, or raise OSError."""
        try:
            async with trio.open_nursery() as nursery:
                for lookup in self._lookups:
                    nursery.start_soon(self._try_each, lookup, nursery)
        except BaseException:
            if self._connected:
                self._connected.close()
            raise
        if not self._connected:
            raise self._errors[0]
        return self._connected

    async def _try_each(self, lookup: Lookup, nursery: trio.Nursery) -> None:
        try:
            addresses = await lookup()
        except OSError as error:
            self._errors.append(error)
            return
        for address in addresses:
            self.has_address, failed = True, trio.Event()
            nursery.start_soon(self._try, address, failed, nursery.cancel_scope)
            with trio.move_on_after(_STAGGER_SECONDS):
                await failed.wait()

    async def _try(self, address: str, failed: trio.Event, others: trio.CancelScope) -> None:
        try:
            with trio.socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as sock:
                await sock.connect((address, self._port))
                if not self._connected:
                    self._connected = socket.socket(fileno=sock.detach())
                    self._connected.setblocking(False)
                    others.cancel()
        except OSError as error:
            self._errors.insert(0, error)
            failed.set()
