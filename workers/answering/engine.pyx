"""The engine: queries in, replies out, with no I/O, allocation or GIL. Every transport and `explain` call it.

One lock is held for a whole batch. It keeps the batch within one generation, and gives the counters one writer when
several sockets' threads share the engine. Nobody waits for the GIL or for I/O while holding it.
"""

from libc.stdint cimport uint8_t

from shm.counters cimport BLOCKED, DROPPED, INVALID, LOCAL, REFUSED, Lane
from workers.answering.exchange cimport (
    STAGE_BLOCKED, STAGE_DROPPED, STAGE_INVALID, STAGE_LOCAL, STAGE_ZONE, Exchange, address_from_bytes,
)
from workers.answering.pthread cimport pthread_mutex_init, pthread_mutex_lock, pthread_mutex_unlock
from workers.answering.stages cimport decide, prepare
from workers.answering.view cimport Generation, View
from workers.wire cimport codes
from workers.wire.reply cimport Reply, write_reply

cdef tuple STAGE_NAMES = ("dropped", "invalid", "unsupported", "local", "zone", "untrusted", "blocked", "unknown")


cdef class Engine:
    def __init__(self, View view not None, Lane lane not None):
        pthread_mutex_init(&self.lock, NULL)
        self.lane = lane
        self.counters = lane.counters
        self.switch(view)

    def switch(self, View view not None):
        """Answer from `view` from the next batch on. Once this returns, nothing reads the view before it."""
        cdef const Generation* generation = &view.generation
        with nogil:
            pthread_mutex_lock(&self.lock)
            self.generation = generation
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
            prepare(self.generation, &exchanges[number])
        for number in range(count):
            decide(self.generation, &exchanges[number])
            self.finish(&exchanges[number])
        pthread_mutex_unlock(&self.lock)

    cdef void count_unsent(self) noexcept nogil:
        pthread_mutex_lock(&self.lock)
        self.counters.unsent += 1
        pthread_mutex_unlock(&self.lock)

    cdef void finish(self, Exchange* exchange) noexcept nogil:
        cdef Reply* reply = &exchange.reply
        cdef size_t turn
        self.counters.results[result_of(exchange.reason.stage)] += 1
        exchange.reply_size = 0
        if exchange.reason.stage == STAGE_DROPPED:
            return
        if reply.answer.count > 1 and (reply.answer.type == codes.TYPE_A or reply.answer.type == codes.TYPE_AAAA):
            # With one counter for all RRsets, a client that alternates between two would see neither rotate.
            turn = (exchange.query.name.digests[exchange.query.name.depth].mark + reply.answer.type) % TURNS
            reply.first_record = self.turns[turn]
            self.turns[turn] += 1
        exchange.reply_size = write_reply(&exchange.query, reply, exchange.buffer, size_limit(exchange))
        self.counters.truncated += reply.truncated


cdef inline size_t size_limit(const Exchange* exchange) noexcept nogil:
    if exchange.stream:
        return codes.MAX_MESSAGE
    if not exchange.query.edns or exchange.query.edns_size < codes.PLAIN_UDP_SIZE:
        return codes.PLAIN_UDP_SIZE
    return min(<size_t>exchange.query.edns_size, <size_t>codes.EDNS_UDP_SIZE)


cdef inline int result_of(int stage) noexcept nogil:
    if stage == STAGE_LOCAL or stage == STAGE_ZONE:
        return LOCAL
    if stage == STAGE_BLOCKED:
        return BLOCKED
    if stage == STAGE_INVALID:
        return INVALID
    return DROPPED if stage == STAGE_DROPPED else REFUSED
