"""One open connection to an upstream: it sends queries, reads replies, and notices when the server stops replying.

A server that says nothing while it owes replies may be slow for one name, may be held up by one name because it answers
in order, or may be gone without a trace, as behind a NAT that has forgotten the connection. After a short wait:

- If its kernel has not even acknowledged our queries, the connection is silent.
- Over HTTP/2 it is sent a PING, and is silent if that gets no answer in another short wait.
- If it may be answering in order, it is blocked, and the queries behind the oldest are sent on other connections too.
- Over HTTP/1.1 it is blocked too, and so makes room for another connection.

Without a PING, it is silent after a long wait. All queries of a silent connection are sent on others too. A blocked or
silent connection gets no new query until it says something, and is closed once none of its queries is wanted.
"""

import math
from typing import NamedTuple, Protocol

import trio

from workers.forwarding.streams.channel import Channel
from workers.forwarding.streams.framing import Framing, Result

_IDLE_SECONDS = 30


class Patience(NamedTuple):
    short: float
    long: float


class Owner(Protocol):
    def on_results(self, connection: "Connection", results: list[Result]) -> None:
        """The server has said something, or the room for queries may have changed."""

    def on_queueing(self, held_up: list[int]) -> None:
        """Queries wait for one another at the server. These should be sent on other connections too."""

    def on_silence(self, connection: "Connection") -> None: ...


class Connection:
    def __init__(self, channel: Channel, framing: Framing, patience: Patience, owner: Owner) -> None:
        self.channel, self.framing, self.live = channel, framing, framing.live
        self.has_answered = self.is_blocked = self.is_silent = False
        self.opened_at = self.heard_at = trio.current_time()
        self._patience, self._owner = patience, owner
        self._owed_since: float | None = None  # since when it has owed us a reply and said nothing
        self._is_suspect = False  # the short wait is over
        self._deadline = self.heard_at + _IDLE_SECONDS
        self._sample: tuple[int, float] | None = None  # a query behind others, and when it was sent
        self._error: OSError | None = None
        self._sleep, self._has_unsent = trio.CancelScope(), trio.Event()

    @property
    def is_usable(self) -> bool:
        return not (self.is_blocked or self.framing.is_closing)

    @property
    def is_working(self) -> bool:
        """Whether it shows that the server is there."""
        return self.has_answered and not (self.is_silent or self.framing.is_closing)

    def room(self) -> int:
        return 0 if self.channel.unsent else self.framing.room()

    def send(self, queries: dict[int, bytes]) -> None:
        now = trio.current_time()
        if self._owed_since is None:
            self._owed_since = now
        if not self._is_suspect and now + self._patience.short < self._deadline:
            self._sleep.deadline = self._deadline = now + self._patience.short
        if self.framing.keeps_order and not self._sample and len(self.live) + len(queries) > 1:
            self._sample = next(reversed(queries)), now
        try:
            self.framing.send(queries)
        except OSError as error:
            self._break(error)
        self._flush()

    def cancel(self, ticket: int) -> None:
        self.framing.cancel(ticket)
        self._flush()
        if self._is_done():
            self._sleep.cancel()

    def retire(self) -> None:
        """Take no more queries, and close once the live ones are answered."""
        self.framing.is_closing = True
        self._sleep.cancel()

    def abort(self) -> None:
        """Give up all its queries, and close."""
        for ticket in list(self.live):
            self.framing.cancel(ticket)
        self.retire()

    async def run(self) -> OSError | None:
        """Serve until the connection ends. Returns the error, unless we have closed it as it was no longer needed."""
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._send_the_rest)
                while self._take_turn():
                    with trio.CancelScope(deadline=self._deadline) as self._sleep:
                        await trio.lowlevel.wait_readable(self.channel.socket)
                nursery.cancel_scope.cancel()
            if not self._error:
                self.framing.say_goodbye()
                self._flush()
        finally:
            self.channel.close()
        return self._error

    def _is_done(self) -> bool:
        return not self.live and not self.is_usable

    def _take_turn(self) -> bool:
        """Read what has come, or else see whether a wait is over. Returns False once the connection has ended."""
        try:
            if data := self.channel.receive():
                self._hear(self.framing.receive(data))
            elif trio.current_time() >= self._deadline:
                self._time_out()
            if self.channel.has_ended:
                self.framing.is_closing = True
                self._owner.on_results(self, self.framing.receive(b""))
                raise OSError("it closed the connection")
            if data and self.live:
                self.channel.acknowledge()
        except OSError as error:
            self._break(error)
            return False
        self._flush()
        return not (self._is_done() or (self._error and not data))  # replies may have come before a failed write

    def _hear(self, results: list[Result]) -> None:
        self.heard_at = now = trio.current_time()
        self.is_blocked = self.is_silent = self._is_suspect = False
        self._owed_since = now if self.live else None
        self._deadline = now + (self._patience[not results] if self.live else _IDLE_SECONDS)
        if self._sample and self._sample[0] not in self.live:
            if self.framing.keeps_order and now - self._sample[1] > self._patience.short:
                self._owner.on_queueing([])
            self._sample = None
        self._owner.on_results(self, results)

    def _time_out(self) -> None:
        if self._owed_since is None:
            self.framing.is_closing = True
        elif self._is_suspect or self.channel.is_unacknowledged():
            self.is_blocked = self.is_silent = self._is_suspect = True
            self._deadline = math.inf
            self._owner.on_silence(self)
        elif self.framing.ping():
            self._is_suspect, self._deadline = True, trio.current_time() + self._patience.short
        else:
            self._is_suspect, self._deadline = True, self._owed_since + self._patience.long
            if self.framing.keeps_order:
                self.is_blocked = True
                self._owner.on_queueing(self.framing.held_up())
            elif not self.framing.multiplexes:
                self.is_blocked = True
                self._owner.on_results(self, [])

    def _flush(self) -> None:
        try:
            if not self._error:
                self.channel.send(self.framing.take_output())
        except OSError as error:
            self._break(error)
        if self.channel.unsent:
            self._has_unsent.set()

    def _break(self, error: OSError) -> None:
        self._error, self._deadline = self._error or error.with_traceback(None), -math.inf
        self.retire()

    async def _send_the_rest(self) -> None:
        try:
            while True:
                await self._has_unsent.wait()
                await self.channel.drain()
                self._has_unsent = trio.Event()
                self._owner.on_results(self, [])
        except OSError as error:
            self._break(error)
