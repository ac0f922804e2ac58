"""Asking over TCP and TLS: one connection to each upstream, with queries pipelined on it."""

import secrets
import ssl
from functools import cache, partial

import trio

from shm.manifest import UpstreamEntry
from workers.forwarding.attempt import Attempt
from workers.forwarding.outbox import Outbox, take_messages

_IDLE_SECONDS = 20


@cache
def tls_context(ca: str | None, protocol: str) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=ca)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # Python 3.13's default, which refuses many private CAs
    context.set_alpn_protocols([protocol])
    return context


def describe(error: BaseException) -> str:
    """Return the text of an error's innermost cause. httpcore hides that as the context of an error with no text."""
    while inner := _cause_of(error):
        error = inner
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def _cause_of(error: BaseException) -> BaseException | None:
    if isinstance(error, BaseExceptionGroup):
        return error.exceptions[0]
    return error.__cause__ or (None if str(error) or isinstance(error, trio.TooSlowError) else error.__context__)


class Stream:
    """The TCP or TLS connection to one upstream. It is opened when a query needs it, and closed when it is idle."""

    def __init__(self, entry: UpstreamEntry, ca: str | None, timeout: float, nursery: trio.Nursery) -> None:
        self._entry, self._ca, self._timeout, self._nursery = entry, ca, timeout, nursery
        self._pending: dict[int, Attempt] = {}
        self._outbox = Outbox()
        self._scope: trio.CancelScope | None = None  # of the connection, while there is one
        self._has_answered = False

    def ask(self, attempt: Attempt) -> None:
        while attempt.id in self._pending:
            attempt.id = secrets.randbits(16)
        self._pending[attempt.id] = attempt
        attempt.abandon = partial(self._pending.pop, attempt.id, None)
        self._outbox.put(attempt.query())
        if not self._scope:
            self._scope = trio.CancelScope()
            self._nursery.start_soon(self._run, self._scope)
        self._scope.deadline = min(self._scope.deadline, trio.current_time() + self._timeout)

    async def _run(self, scope: trio.CancelScope) -> None:
        self._has_answered, cause = False, "no answer"
        try:
            with scope:
                await self._run_connection(scope)
                cause = "it closed the connection"
        except* (OSError, trio.BrokenResourceError, UnicodeError) as errors:
            cause = describe(errors)
        left, self._scope, self._outbox = list(self._pending.values()), None, Outbox()
        self._pending.clear()
        for attempt in left:  # a server may close a working connection at any time, so then ask again
            self.ask(attempt) if self._has_answered else attempt.fail(cause)

    async def _run_connection(self, scope: trio.CancelScope) -> None:
        entry, received = self._entry, bytearray()
        stream: trio.abc.Stream = await trio.open_tcp_stream(entry.host, entry.port)
        try:
            if entry.transport == "tls":
                context = await trio.to_thread.run_sync(tls_context, self._ca, "dot")
                stream = secure = trio.SSLStream(stream, context, server_hostname=entry.name, https_compatible=True)
                await secure.do_handshake()
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._outbox.send_to, stream)
                async for data in stream:
                    received += data
                    for reply in take_messages(received):
                        if attempt := self._pending.get(int.from_bytes(reply[:2])):
                            self._has_answered = True
                            attempt.handle_reply(reply)
                        scope.relative_deadline = self._timeout if self._pending else _IDLE_SECONDS
                nursery.cancel_scope.cancel()
        finally:
            await trio.aclose_forcefully(stream)
