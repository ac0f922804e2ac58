"""The slow path: answers, on trio's thread, the queries that the UDP threads cannot answer at once."""

import logging
from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import trio

from shm.board.board import Board
from workers.answering.engine import SECONDARY, Engine
from workers.forwarding.forwarder import Forwarder
from workers.transfers.relay_link import RelayLink
from workers.transport.backlog import Backlog, DeferredQuery, unpack_queries

if TYPE_CHECKING:
    from workers.transfers.outgoing import OutgoingTransfers

log = logging.getLogger(__name__)

_OPCODE_BITS = 0x78


class SlowPath:
    """Holds the engine that may wait, the forwarder and the zone transfers. Connections use them too."""

    def __init__(
        self, engine: Engine, forwarder: Forwarder, board: Board, give_way: Callable[[], None], link: RelayLink
    ) -> None:
        """`give_way` lets the UDP threads run."""
        self.engine, self.forwarder, self.give_way = engine, forwarder, give_way
        self.backlog = Backlog()
        self._board, self.link = board, link

    @cached_property
    def transfers(self) -> "OutgoingTransfers":
        # Imported late, as dnspython is large and rarely needed.
        from workers.transfers.outgoing import OutgoingTransfers

        return OutgoingTransfers(self.engine, self._board)

    def relay(self, packet: bytes, client: bytes, send: Callable[[bytes], None]) -> None:
        """Have an UPDATE or a NOTIFY answered."""
        try:
            from workers.transfers.relay import relay  # likewise

            relay(self.engine, self.link, packet, client, send)
        except (OSError, ImportError) as error:  # as when descriptors have run out; the client will ask again
            log.error("an UPDATE or a NOTIFY is dropped: %s", error)
        except Exception:  # one packet must not end the worker
            log.exception("an UPDATE or a NOTIFY failed")

    async def serve_backlog(self) -> None:
        while True:
            await trio.lowlevel.wait_readable(self.backlog.read_end)
            self.answer_some()

    def answer_some(self) -> bool:
        """Process one batch of the backlog. Returns False if the backlog was empty."""
        taken = self.backlog.take()
        for waiting in taken:
            self._answer(waiting)
        return bool(taken)

    def resume(self, deferred: bytes, fetched: bytes) -> None:
        """Answer a query that the forwarder has fetched for, and then found to need the engine that may wait."""
        for waiting in unpack_queries(deferred)[0]:
            self._answer(waiting, fetched, 1)

    def _answer(self, waiting: DeferredQuery, fetched: bytes | None = None, fetches: int = 0) -> None:
        miss, waits = waiting.answer(self.engine, fetched, fetches)
        if miss is SECONDARY and waiting.packet[2] & _OPCODE_BITS:
            self.relay(waiting.packet, waiting.client, partial(waiting.send, self.engine))
        elif miss is SECONDARY:
            try:
                for message in filter(None, self.transfers.answer(waiting.packet, waiting.client, stream=False)):
                    waiting.send(self.engine, message)
            except (OSError, ImportError) as error:
                log.error("a secondary's query is dropped: %s", error)
            except Exception:  # one packet must not end the worker
                log.exception("a secondary's query failed")
        elif miss:
            self.forwarder.fetch(miss, partial(self._answer, waiting, fetches=fetches + 1) if waits else None)
