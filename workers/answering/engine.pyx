"""The engine: queries in, replies out, with no I/O or allocation. Every transport and `explain` call it.

The UDP threads' engine never takes the GIL, and defers what would need it. A patient engine, on a Python thread, takes
such a query from the start.

One lock is held for a whole batch. It keeps the batch within one generation, and gives the counters one writer when
several sockets' threads share the engine.
"""

import secrets

from libc.stdint cimport uint8_t, uint64_t

from shm cimport codes
from shm.address cimport address_from_bytes
from shm.counters cimport BLOCKED, DROPPED, INVALID, LOCAL, REFUSED, Lane
from shm.pthread cimport pthread_mutex_init, pthread_mutex_lock, pthread_mutex_unlock
from workers.answering.exchange cimport (
    STAGE_BLOCKED, STAGE_DEFERRED, STAGE_DELEGATED, STAGE_DROPPED, STAGE_INVALID, STAGE_LOCAL, STAGE_ZONE, Exchange,
)
from workers.answering.stages cimport decide, prepare
from workers.answering.view cimport Generation, View
from workers.wire.reply cimport end_reply

STAGE_NAMES = (
    "dropped", "invalid", "unsupported", "local", "zone", "delegated", "untrusted", "blocked", "unknown", "deferred",
)


cdef class Engine:
    def __init__(self, View view not None, Lane lane not None, board, bint patient=True):
        pthread_mutex_init(&self.lock, NULL)
        self.lane, self.down = lane, board.down
        self.counters = lane.counters
        self.context.patient = patient
        self.context.down = self.down.slots
        self.context.random = secrets.randbits(64)
        self.switch(view)

    def switch(self, View view not None):
        """Answer from `view` from the next batch on. Once this returns, nothing reads the view before it."""
        cdef const Generation* generation = &view.generation
        with nogil:
            pthread_mutex_lock(&self.lock)
            self.context.generation = generation
            pthread_mutex_unlock(&self.lock)
        self.view = view

    def answer(self, bytes packet not None, bytes client not None, bint stream=False):
        """One query's reply, empty for none, and the fields of its Reason."""
        cdef uint8_t buffer[codes.MAX_MESSAGE]
        cdef Exchange exchange
        exchange.packet = packet
        exchange.packet_size = len(packet)
        exchange.client = address_from_bytes(client)
        exchange.stream = stream
        exchange.buffer = buffer
        with nogil:
            self.answer_batch(&exchange, 1)
        return buffer[:exchange.reply_size], {**<dict>exchange.reason, "stage": STAGE_NAMES[exchange.reason.stage]}

    cdef void answer_batch(self, Exchange* exchanges, int count) noexcept nogil:
        cdef int number
        pthread_mutex_lock(&self.lock)
        for number in range(count):  # all first, so that their cache misses overlap
            prepare(self.context.generation, &exchanges[number])
        for number in range(count):
            decide(&self.context, &exchanges[number])
            self.finish(&exchanges[number])
        pthread_mutex_unlock(&self.lock)

    cdef void count(self, uint64_t* counter, int amount) noexcept nogil:
        """For a transport to add to one of `counters`."""
        pthread_mutex_lock(&self.lock)
        counter[0] += amount
        pthread_mutex_unlock(&self.lock)

    cdef void finish(self, Exchange* exchange) noexcept nogil:
        exchange.reply_size = 0
        if exchange.reason.stage == STAGE_DEFERRED:
            return
        self.counters.results[result_of(exchange.reason.stage)] += 1
        if exchange.reason.stage != STAGE_DROPPED:
            exchange.reply_size = end_reply(&exchange.reply, &exchange.query)
            self.counters.truncated += exchange.reply.flags & codes.FLAG_TC != 0


cdef inline int result_of(int stage) noexcept nogil:
    if stage == STAGE_LOCAL or stage == STAGE_ZONE or stage == STAGE_DELEGATED:
        return LOCAL
    if stage == STAGE_BLOCKED:
        return BLOCKED
    if stage == STAGE_INVALID:
        return INVALID
    return DROPPED if stage == STAGE_DROPPED else REFUSED
