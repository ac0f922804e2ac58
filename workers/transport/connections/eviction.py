"""Chooses which connection to close when there are too many, or they hold too much."""

import heapq
from collections import OrderedDict, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, TypeVar

_Connection = TypeVar("_Connection", bound=Hashable)


class Connections(Generic[_Connection]):
    """Open connections by client. Every operation takes constant time.

    The connection to close is the longest idle one of the client that has the most, so a client that hoards connections
    displaces only its own. Among clients with equally many, the one that has been quiet for longest loses one.
    """

    def __init__(self) -> None:
        self._client_of: dict[_Connection, bytes] = {}
        self._of_client: dict[bytes, OrderedDict[_Connection, None]] = {}
        self._clients_holding: defaultdict[int, OrderedDict[bytes, None]] = defaultdict(OrderedDict)
        self._most = 0

    def __len__(self) -> int:
        return len(self._client_of)

    def count_of(self, client: bytes) -> int:
        return len(self._of_client.get(client, ()))

    def add(self, connection: _Connection, client: bytes) -> None:
        held = self._of_client.setdefault(client, OrderedDict())
        held[connection] = None
        self._client_of[connection] = client
        self._recount(client, len(held) - 1, len(held))

    def touch(self, connection: _Connection) -> None:
        """Mark the connection and its client as just active."""
        if (client := self._client_of.get(connection)) is not None:
            held = self._of_client[client]
            held.move_to_end(connection)
            self._clients_holding[len(held)].move_to_end(client)

    def discard(self, connection: _Connection) -> None:
        if (client := self._client_of.pop(connection, None)) is not None:
            held = self._of_client[client]
            del held[connection]
            self._recount(client, len(held) + 1, len(held))
            if not held:
                del self._of_client[client]

    def next_to_close(self) -> _Connection:
        client = next(iter(self._clients_holding[self._most]))
        return next(iter(self._of_client[client]))

    def _recount(self, client: bytes, before: int, after: int) -> None:
        if before:
            del self._clients_holding[before][client]
            if not self._clients_holding[before]:
                del self._clients_holding[before]
        if after:
            self._clients_holding[after][client] = None
        if after > self._most or self._most not in self._clients_holding:
            self._most = after


def largest_holdings(holdings: Iterable[tuple[bytes, int, _Connection]], excess: int) -> Iterator[_Connection]:
    """Yield connections until their bytes add up to `excess`, each the largest of the client that then holds the most.

    A holding is a connection's client, its bytes, and the connection.
    """
    of_client = defaultdict[bytes, list[tuple[int, _Connection]]](list)
    for client, size, connection in sorted((each for each in holdings if each[1]), key=lambda each: each[1]):
        of_client[client].append((size, connection))
    totals = [(-sum(size for size, _ in held), client) for client, held in of_client.items()]
    heapq.heapify(totals)
    while excess > 0 and totals:
        negative, client = heapq.heappop(totals)
        size, connection = of_client[client].pop()
        excess -= size
        yield connection
        if of_client[client]:
            heapq.heappush(totals, (negative + size, client))
