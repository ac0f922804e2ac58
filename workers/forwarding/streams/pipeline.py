"""Queries pipelined on TCP or TLS, each after its length (RFC 7766 section 6.2.1.1, RFC 7858)."""

import os
from collections import deque

from workers.forwarding.outbox import take_messages
from workers.forwarding.streams.framing import Framing, Result

_MOST_UNANSWERED = 8192  # few enough that a free id is soon found


class Pipeline(Framing):
    """The server is taken to keep order until it has answered one query before an earlier one."""

    def __init__(self, keeps_order: bool) -> None:
        super().__init__()
        self.keeps_order = keeps_order
        self._tickets: dict[int, int] = {}  # by id; a query that was given up keeps its id, as its reply may still come
        self._order: deque[int] = deque()  # the ids as they were sent, for as long as the server keeps order
        self._received, self._output = bytearray(), list[bytes]()

    def room(self) -> int:
        return _MOST_UNANSWERED - len(self._tickets)

    def send(self, queries: dict[int, bytes]) -> None:
        tickets, live = self._tickets, self.live
        for ticket, query in queries.items():
            while (query_id := query[0] << 8 | query[1]) in tickets:
                query = os.urandom(2) + query[2:]
            tickets[query_id], live[ticket] = ticket, query_id
            self._output += len(query).to_bytes(2), query
        if self.keeps_order:
            self._order.extend(map(live.__getitem__, queries))
        self.is_closing |= not self.room()

    def cancel(self, ticket: int) -> None:
        self._tickets[self.live.pop(ticket)] = 0

    def receive(self, data: bytes) -> list[Result]:
        self._received += data
        results: list[Result] = []
        for reply in take_messages(self._received):
            query_id = int.from_bytes(reply[:2])
            if (ticket := self._tickets.pop(query_id, None)) is None:
                continue
            if self.keeps_order and self._order.popleft() != query_id:
                self.keeps_order = False
            if ticket:
                del self.live[ticket]
                results.append((ticket, reply))
        return results

    def take_output(self) -> bytes:
        output = b"".join(self._output)
        self._output.clear()
        return output

    def held_up(self) -> list[int]:
        return [ticket for ticket, query_id in self.live.items() if query_id != self._order[0]]
