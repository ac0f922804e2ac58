from libc.stdint cimport uint8_t
from posix.uio cimport iovec

from shm.board.cache cimport MAX_ANSWER, Answer
from shm.primitives cimport codes
from workers cimport sockets
from workers.answering.engine cimport Engine
from workers.answering.exchange cimport Exchange
from workers.envelope cimport Envelope
from workers.forwarding.queues cimport Item, List


cdef enum:
    CLIENT_BATCH = 32


# The UDP clients whose answers have come, to go through the engine together.
cdef struct ClientBatch:
    int count
    size_t used  # of `answers`
    Item* items[CLIENT_BATCH]
    sockets.mmsghdr headers[CLIENT_BATCH]
    iovec vectors[CLIENT_BATCH]
    uint8_t replies[CLIENT_BATCH][codes.EDNS_UDP_SIZE]
    Exchange exchanges[CLIENT_BATCH]
    uint8_t answers[MAX_ANSWER]


cdef class Waiters:
    cdef Engine engine
    cdef ClientBatch* batch
    cdef List for_trio
    cdef List missed  # the queries that still miss, since their answers lead elsewhere or the data has changed

    cdef void respond(self, Item* waiter, const Answer* answer) noexcept nogil
    cdef void flush(self) noexcept nogil
    cdef void send(self) noexcept nogil
    cdef void pass_on(self, const Item* waiter, const Exchange* exchange) noexcept nogil


cdef Item* new_client_miss(const Exchange* exchange, const Envelope* envelope) noexcept nogil
