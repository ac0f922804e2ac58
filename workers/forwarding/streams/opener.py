"""Opens connections to one upstream: finds its address, connects, shakes hands and chooses the protocol."""

import os
import re
import ssl
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import trio

from shm.manifest import UpstreamEntry
from shm.primitives.wire_names import is_address
from workers.forwarding.streams.channel import Channel
from workers.forwarding.streams.dialing import Dialer, Lookup, look_up
from workers.forwarding.streams.framing import Framing
from workers.forwarding.streams.pipeline import Pipeline
from workers.forwarding.streams.sessions import Sessions
from workers.forwarding.streams.trust import Trust


class StreamSettings(NamedTuple):
    timeout: float
    trust: Trust
    bootstrap: Callable[[str], Sequence[Lookup]] | None  # how to find a name, in place of the system's resolver


class Opener:
    def __init__(self, entry: UpstreamEntry, settings: StreamSettings) -> None:
        self.entry, self.settings = entry, settings
        self.keeps_order = True  # until a connection shows that the server does not
        self.sessions = Sessions()

    async def open(self) -> tuple[Channel, Framing]:
        """Return a new connection within the timeout, or raise OSError."""
        entry, settings, channel = self.entry, self.settings, None
        context = await settings.trust.context(entry.transport) if entry.transport in ("tls", "https") else None
        is_named = not is_address(entry.host)
        lookups = settings.bootstrap(entry.host) if is_named and settings.bootstrap else [partial(look_up, entry.host)]
        dialer = Dialer(entry.port, lookups)
        try:
            with trio.move_on_after(settings.timeout):
                channel = Channel(await dialer.connect())
                if context:
                    session = self.sessions.to_resume(context)
                    await channel.start_tls(context, entry.name.partition("%")[0].removesuffix("."), session)
                opened, channel = (channel, self._framing(channel)), None
                return opened
        except ValueError as error:  # a name that Python's IDNA codec or OpenSSL does not take
            raise error if isinstance(error, OSError) else OSError(f"its name cannot be used ({error})") from None
        finally:
            if channel:
                channel.close()
        if dialer.has_address:
            raise OSError(f"no answer to {'the TLS handshake' if channel else 'the connection attempt'}")
        if settings.bootstrap:
            raise OSError(f"no bootstrap server answers for {entry.host}")
        raise OSError(f"the system's resolver does not answer for {entry.host}; see forward.bootstrap")

    def _framing(self, channel: Channel) -> Framing:
        if self.entry.transport != "https":
            return Pipeline(self.keeps_order)
        try:  # these are imported late, so that a worker without such an upstream does not load their libraries
            if channel.tls and channel.tls.selected_alpn_protocol() == "h2":
                from workers.forwarding.streams.http2 import Http2

                return Http2(self.entry)
            from workers.forwarding.streams.http1 import Http1
        except ImportError as error:  # as when descriptors have run out
            raise OSError(str(error)) from None
        return Http1(self.entry)


def describe(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return re.sub(r" \(_ssl\.c:\d+\)$", "", error.strerror or str(error))
    return os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or str(error)
