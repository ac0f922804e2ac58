"""Which certificate authorities are trusted for upstreams."""

import os
import ssl
from dataclasses import dataclass, field

import trio

_PROTOCOLS = {"tls": ["dot"], "https": ["h2", "http/1.1"]}


@dataclass
class Trust:
    """The authorities as they were at one reload. Two are equal unless the authorities may differ."""

    path: str | None  # None for the system's
    data: bytes = b""  # the file's content, which the manifest of an earlier release lacks
    system_stamp: str = ""
    _contexts: dict[str, ssl.SSLContext] = field(default_factory=dict, compare=False)

    async def context(self, transport: str) -> ssl.SSLContext:
        """Return the same context for each connection of a transport, since sessions resume only within one."""
        if transport not in self._contexts:
            self._contexts.setdefault(transport, await trio.to_thread.run_sync(self.new_context, transport))
        return self._contexts[transport]

    def new_context(self, transport: str) -> ssl.SSLContext:
        with os.fdopen(os.memfd_create("ca"), "wb", buffering=0) as copy:  # OpenSSL reads more forms from a file
            copy.write(self.data)
            context = ssl.create_default_context(cafile=f"/proc/self/fd/{copy.fileno()}" if self.data else self.path)
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # Python 3.13's default, which refuses many private CAs
        context.set_alpn_protocols(_PROTOCOLS[transport])
        return context
