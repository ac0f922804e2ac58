"""What each way of putting queries on a connection offers. None of them does any I/O."""

from enum import Enum, auto


class Lost(Enum):
    """Why a query will get no reply on this connection."""

    UNPROCESSED = auto()  # the server is closing the connection, and has served earlier queries
    RESET = auto()
    MALFORMED = auto()  # the response breaks the rules of HTTP, so asking again is of no use


Result = tuple[int, bytes | int | Lost]  # a ticket, with the reply, an HTTP status that is no success, or its loss


class FramingError(OSError):
    """The server broke the protocol. The text never quotes what it sent."""


class Framing:
    """The state of one connection's protocol. A query is known by its ticket."""

    most_connections = 16  # of one worker to one upstream, not counting those that take no queries
    multiplexes = True  # several queries can be on a connection at once
    keeps_order = False  # the server may be answering one query after another, so that a slow one holds up the rest
    is_starting = False  # the server has yet to say how many queries it takes
    is_closing = False  # it takes no more queries

    def __init__(self) -> None:
        self.live: dict[int, int] = {}  # the queries that are sent and still wanted: the protocol's id for each ticket

    def room(self) -> int:
        """Return how many more queries it can take now."""
        raise NotImplementedError

    def send(self, queries: dict[int, bytes]) -> None:
        raise NotImplementedError

    def cancel(self, ticket: int) -> None:
        """Give up a live query."""
        raise NotImplementedError

    def receive(self, data: bytes) -> list[Result]:
        """Process bytes from the server, or with no bytes the end of them. Raises FramingError."""
        raise NotImplementedError

    def take_output(self) -> bytes:
        raise NotImplementedError

    def ping(self) -> bool:
        """Ask the server for a sign of life. Returns False if the protocol has no way to."""
        return False

    def held_up(self) -> list[int]:
        """If the server keeps order, return the live queries that wait behind another."""
        return []

    def say_goodbye(self) -> None:
        pass
