"""A worker's connections to one upstream, and which query goes on which.

One connection is enough while it has room and answers. Others are opened when it is at the server's limit, blocked or
silent. A query whose connection ends is sent again. The forwarder's loop keeps the time: it cancels a query that is no
longer wanted, and asks other upstreams meanwhile.
"""

import itertools
import ssl
from collections import Counter
from collections.abc import Callable, Iterable

import trio

from shm.manifest import UpstreamEntry
from workers.forwarding.streams.connection import Connection, Patience
from workers.forwarding.streams.framing import Framing, Lost, Result
from workers.forwarding.streams.opener import Opener, StreamSettings, describe

_PAUSE_SECONDS = 0.05  # between connections, while they fail
_RESTART_SECONDS = 5.0  # for how long a server that was working may refuse connections before its queries fail
_SPREAD_SECONDS = 10.0  # for how long queries are kept apart once one has held up or brought down others
_MOST_LOSSES = 3  # of one query, where the server showed no progress
_HELD_FACTOR = 4  # with those that slow queries hold, there may be this many times the usual limit of connections


class Pool:
    def __init__(
        self,
        entry: UpstreamEntry,
        settings: StreamSettings,
        nursery: trio.Nursery,
        settle: Callable[[list[tuple[int, bytes | int]]], None],
        note_trouble: Callable[[str | None, bool], None],
    ) -> None:
        """`settle` is the loop's. `note_trouble` is told why connections fail, and whether queries fail with them."""
        self._opener, self._nursery = Opener(entry, settings), nursery
        self._settle, self._note_trouble = settle, note_trouble
        self._queries: dict[int, bytes] = {}  # all that are unsettled, by ticket
        self._waiting: dict[int, bytes] = {}  # those of them that are to be put on a connection
        self._repeated: set[int] = set()  # those that may be on several
        self._rescued: set[int] = set()  # those that were repeated for a silence, which happens only once
        self._losses: Counter[int] = Counter()
        self._connections: list[Connection] = []
        self._opening = 0
        self._kind: type[Framing] = Framing  # that of the latest connection
        self._trouble: str | None = None
        self._paused_until = self._restart_until = self._spread_until = self._overloaded_until = float("-inf")
        self._crowded_at, self._crowd = float("-inf"), 0  # when the server refused one more connection than so many

    def configure(self, settings: StreamSettings) -> None:
        if settings.trust is not self._opener.settings.trust:
            for connection in self._connections:
                if connection.channel.tls:
                    connection.retire()
        self._opener.settings = settings

    def ask(self, queries: dict[int, bytes]) -> None:
        self._queries.update(queries)
        self._waiting.update(queries)
        self._dispatch()

    def cancel(self, ticket: int) -> None:
        if ticket in self._waiting:
            self._overloaded_until = trio.current_time() + self._opener.settings.timeout
        self._forget(ticket)
        self._dispatch()

    def close(self) -> None:
        """Close the connections of an upstream that no query can go to any more."""
        self._queries, self._waiting = {}, {}
        for connection in self._connections:
            connection.abort()

    def on_results(self, connection: Connection, results: list[Result]) -> None:
        settled: list[tuple[int, bytes | int]] = []
        lost: dict[Lost, list[int]] = {}
        for ticket, result in results:
            if isinstance(result, Lost):
                lost.setdefault(result, []).append(ticket)
            else:
                settled.append((ticket, result))
                self._queries.pop(ticket, None)
        if settled:
            self._settle(settled)
            for ticket, _ in settled if self._repeated or self._losses else ():
                self._forget(ticket)
            self._set_trouble(None)
            if not connection.has_answered:
                connection.has_answered = True
                if connection.channel.tls:
                    self._opener.sessions.learn_from(connection.channel.tls)
            if self._opener.keeps_order and not connection.framing.keeps_order:
                self._trust_with_slow_queries()
        for why, tickets in lost.items():
            self._on_loss(connection, why, tickets)
        if connection.framing.is_closing and connection.has_answered and not connection.framing.keeps_order:
            self._keep_up_with(connection)
        self._dispatch()

    def on_queueing(self, held_up: list[int]) -> None:
        self._spread_until = trio.current_time() + _SPREAD_SECONDS
        self._repeat(held_up)

    def on_silence(self, connection: Connection) -> None:
        if self._is_only_slow(connection):
            return
        for other in self._connections:  # what silenced this one has probably silenced the idle ones too
            if not other.live and other.heard_at <= connection.heard_at:
                other.retire()
        tickets = [ticket for ticket in connection.live if ticket not in self._rescued]
        self._rescued.update(tickets)
        self._repeat(tickets)

    def _is_only_slow(self, silent: Connection) -> bool:
        """Return whether a connection with one query was in use just before it, and others that are as old still work.

        Its name is then at fault, and asking again would only cost another connection.
        """
        if silent.framing.multiplexes or silent.channel.is_unacknowledged():
            return False
        now = trio.current_time()
        halfway = (silent.heard_at + now) / 2
        others_work = any(each.opened_at < halfway < each.heard_at for each in self._connections)
        return others_work and now - silent.heard_at < self._opener.settings.timeout

    def _on_loss(self, connection: Connection, why: Lost, tickets: list[int]) -> None:
        if why is Lost.MALFORMED:
            self._fail([ticket for ticket in tickets if ticket in self._queries], "its response is not valid HTTP/2")
        elif why is Lost.RESET:
            if connection.framing.is_closing and not connection.has_answered:
                self._paused_until = trio.current_time() + _PAUSE_SECONDS
            self._send_again(tickets, "it resets our requests")
        else:
            self._send_again(tickets, None)

    def _keep_up_with(self, closing: Connection) -> None:
        """If the server ends connections after a few queries, one at a time may not be opened fast enough."""
        now = trio.current_time()
        if self._waiting and now - closing.opened_at < self._opener.settings.timeout / 2:
            self._spread_until = now + _SPREAD_SECONDS

    def _trust_with_slow_queries(self) -> None:
        """The server answers out of order, so a slow query holds up nothing."""
        self._opener.keeps_order, self._spread_until = False, float("-inf")
        for connection in self._connections:
            connection.framing.keeps_order = False

    def _forget(self, ticket: int) -> None:
        for table in (self._queries, self._waiting, self._losses):
            table.pop(ticket, None)
        self._repeated.discard(ticket)
        self._rescued.discard(ticket)
        for connection in self._connections:
            if ticket in connection.live:
                connection.cancel(ticket)

    def _repeat(self, tickets: list[int]) -> None:
        """Send these queries on another connection too, unless they are on one that is still usable."""
        self._repeated.update(tickets)
        self._put_back(tickets, [each for each in self._connections if not each.is_blocked])
        self._dispatch()

    def _send_again(self, tickets: Iterable[int], cause: str | None) -> None:
        """Deal with queries that were lost. With a cause, the loss counts against each, and too many fail it."""
        tickets = [ticket for ticket in tickets if ticket in self._queries]
        if cause:
            self._losses.update(tickets)
            self._fail([ticket for ticket in tickets if self._losses[ticket] >= _MOST_LOSSES], cause)
        self._put_back(tickets, [each for each in self._connections if not each.is_silent])

    def _put_back(self, tickets: list[int], carriers: list[Connection]) -> None:
        """Put the queries at the front of those that wait, except those that are settled or on one of `carriers`."""
        wanted = (ticket for ticket in tickets if not any(ticket in each.live for each in carriers))
        self._waiting = {ticket: self._queries[ticket] for ticket in wanted if ticket in self._queries} | self._waiting

    def _fail(self, tickets: list[int], cause: str) -> None:
        if tickets:
            self._trouble = cause
            self._note_trouble(cause, True)
            self._settle([(ticket, 0) for ticket in tickets])
        for ticket in tickets:
            self._forget(ticket)

    def _set_trouble(self, cause: str | None) -> None:
        if cause != self._trouble:
            self._trouble = cause
            self._note_trouble(cause, False)

    def _dispatch(self) -> None:
        """Put the waiting queries on connections, and open more if they are needed."""
        if not self._waiting:
            return
        usable = [each for each in self._connections if each.is_usable]
        share = len(self._queries)
        if trio.current_time() < self._spread_until:
            self._open_for(len(self._waiting) - sum(not each.live for each in usable))
            load = len(self._waiting) + sum(len(each.live) for each in usable)
            share = -(-load // max(len(usable) + self._opening, 1))
        for connection in usable:
            if self._waiting and (count := min(share - len(connection.live), connection.room())) > 0:
                self._send(connection, count)
        if self._waiting and not any(each.framing.is_starting or each.channel.unsent for each in usable):
            self._open_for(1 if self._kind.multiplexes else len(self._waiting))

    def _send(self, connection: Connection, count: int) -> None:
        if count >= len(self._waiting):
            queries, self._waiting = self._waiting, {}
        else:  # once queries expire while they wait, the oldest would also be given up before their replies came
            tickets = reversed(self._waiting) if trio.current_time() < self._overloaded_until else self._waiting
            queries = {ticket: self._waiting.pop(ticket) for ticket in list(itertools.islice(tickets, count))}
        if self._repeated:
            queries = {ticket: query for ticket, query in queries.items() if ticket not in connection.live}
        if queries:
            connection.send(queries)

    def _open_for(self, wanted: int) -> None:
        """See to it that this many connections are being opened, or one while they fail, as far as the limit allows."""
        wanted = min(wanted, 1) if self._trouble else wanted
        most, since_crowded = self._kind.most_connections, trio.current_time() - self._crowded_at
        in_all = _HELD_FACTOR * most
        if since_crowded < _SPREAD_SECONDS and self._is_working():  # the server's limit is tried again each second
            in_all = min(in_all, self._crowd << int(since_crowded))
        room = min(most - sum(each.is_usable for each in self._connections), in_all - len(self._connections))
        if wanted > 0 and room <= 0 and (silent := [each for each in self._connections if each.is_silent]):
            min(silent, key=lambda each: each.heard_at).abort()
        while self._opening < min(wanted, room):
            self._opening += 1
            self._nursery.start_soon(self._run_connection)

    def _is_working(self) -> bool:
        return any(each.is_working for each in self._connections)

    def _notice_crowding(self) -> bool:
        """Return whether a connection that came to nothing was one too many for the server, since another works."""
        if is_crowded := self._is_working():
            self._crowded_at, self._crowd = trio.current_time(), len(self._connections) + self._opening
        return is_crowded

    async def _run_connection(self) -> None:
        if connection := await self._open():
            self._connections.append(connection)
            self._dispatch()
            error = await connection.run()
            self._connections.remove(connection)
            if error:
                self._on_end(connection, describe(error))
        self._dispatch()

    async def _open(self) -> Connection | None:
        try:
            await trio.sleep_until(self._paused_until)
            settings, began = self._opener.settings, trio.current_time()
            channel, framing = await self._opener.open()
        except OSError as error:
            self._opening -= 1
            self._on_no_connection(error)
            return None
        self._opening -= 1
        framing.is_closing = settings.trust is not self._opener.settings.trust
        self._kind = type(framing)
        # Opening took up to three round trips, so that is about the time to allow for one.
        opening = trio.current_time() - began
        patience = Patience(*(max(settings.timeout / part, min(opening, settings.timeout / 2)) for part in (20, 3)))
        return Connection(channel, framing, patience, self)

    def _on_no_connection(self, error: OSError) -> None:
        now = trio.current_time()
        self._paused_until = now + _PAUSE_SECONDS
        if self._notice_crowding():
            return
        self._set_trouble(describe(error))
        may_pass = now < self._restart_until and not isinstance(error, ssl.SSLCertVerificationError)
        if not may_pass and not self._opening and not any(each.is_usable for each in self._connections):
            carried = {ticket for each in self._connections for ticket in each.live}  # their replies may still come
            self._fail([ticket for ticket in self._waiting if ticket not in carried], describe(error))
            self._waiting = {}

    def _on_end(self, connection: Connection, cause: str) -> None:
        now = trio.current_time()
        if connection.has_answered:  # a server may close a working connection at any time
            self._restart_until = now + min(self._opener.settings.timeout, _RESTART_SECONDS)
            self._send_again(connection.live, None)
            return
        self._paused_until = now + _PAUSE_SECONDS
        if self._notice_crowding():
            self._send_again(connection.live, None)
            return
        if len(connection.live) > 1 and connection.framing.keeps_order:  # one of them may make the server hang up
            self._spread_until = now + _SPREAD_SECONDS
        self._send_again(connection.live, cause)
