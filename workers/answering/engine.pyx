"""The engine: queries in, replies out, with no I/O or allocation. Every transport and `explain` call it.

The UDP threads' engine never takes the GIL, and defers any query that would need it. The slow path's engine runs on
Python threads and may wait; it processes such a query again from the start. For a query that needs an upstream, either
returns a *miss*, which says what to fetch. The query is then given to an engine once more, with the upstream's answer:

    miss:  u64 cache key | u64 id of the server set, both in native byte order | u8 flags of the key | the question

A reply may lack signatures. The slow path's engine makes them itself, and the other leaves that to the signing queue.

One lock is held for a whole batch. It keeps the batch within one generation, and gives the counters one writer when
several threads share the engine. The holder of the lock may need the GIL, so nobody waits for the lock with the GIL.
"""

import secrets

from libc.stdint cimport uint8_t, uint64_t
from libc.time cimport time

from shm.board.cache cimport answer_from
from shm.board.counters cimport (
    DROPPED, LOCAL, RCODES, REFUSED, TCP, UDP, CounterBlock, TransportCounters, type_class,
)
from shm.board.down_set cimport DownSet
from shm.board.rings cimport DNSTAP, Ring
from shm.board.signatures cimport Bucket, SignatureCache
from shm.primitives cimport codes
from shm.primitives.address cimport address_from_bytes
from shm.primitives.address_set cimport has_address
from shm.primitives.name cimport MAX_NAME
from shm.primitives.native cimport address_of, nanoseconds, uint128_t, unix_time
from shm.primitives.pthread cimport pthread_mutex_init, pthread_mutex_lock, pthread_mutex_unlock
from shm.primitives.writer cimport Writer, writer_into
from workers.answering.cache cimport write_miss
from workers.answering.counters cimport count_for_group, count_query, has_question, sample_if_blocked
from workers.answering.exchange cimport (
    A_TARGET, AN_ADDRESS, STAGE_CACHED, STAGE_DEFERRED, STAGE_DROPPED, STAGE_FAILED, STAGE_FORWARDED, STAGE_LIMITED,
    STAGE_LOCAL, STAGE_MISSED, STAGE_SECONDARY, STAGE_UNSUPPORTED, Context, Exchange, begin_exchange, is_paused,
)
from workers.answering.groups cimport Group, find_id
from workers.answering.online cimport settle_gaps
from workers.answering.recording cimport record_query
from workers.answering.refused_transfers cimport take_refusals
from workers.answering.stages cimport decide, find_groups, look_ahead, prefetch_slots, prepare
from workers.answering.view cimport Generation, View
from workers.signing.queue cimport SigningQueue
from workers.wire.query cimport UNANSWERABLE, parse_query
from workers.wire.reply cimport end_reply

STAGE_NAMES = (
    "dropped", "invalid", "unsupported", "local", "zone", "delegated", "route", "pattern", "untrusted", "blocked",
    "rewritten", "domain", "unknown", "cached", "forwarded", "failed", "limited", "deferred", "missed", "secondary",
)
UPSTREAM_STAGES = (STAGE_CACHED, STAGE_FORWARDED, STAGE_FAILED, STAGE_MISSED)
SECONDARY = b"secondary"  # returned in place of a miss for STAGE_SECONDARY


cdef class Engine:
    """Answers queries from one View at a time, counts them, and records them in `ring` while anybody reads that.

    With `may_wait`, it may block and call Python.
    """

    def __init__(
        self, View view not None, CounterBlock counter_block not None, board, bint may_wait=True,
        SigningQueue signing_queue=None, Ring ring=None
    ):
        pthread_mutex_init(&self.lock, NULL)
        self.counter_block, self.board, self.cache, self.ring = counter_block, board, board.cache, ring
        self.sampling, self.tailing, self.sinks = board.sampling, board.tailing, board.sinks
        self.counters = counter_block.counters
        self.context.may_wait = may_wait
        self.context.down = (<DownSet?>board.down).slots
        self.context.rates, self.context.rate_mask = <uint64_t*>address_of(board.rates), len(board.rates) // 8 - 1
        self.context.by_group = counter_block.by_group
        self.context.cache = &self.cache.shape
        self.signing_queue, self.context.signing_counters = signing_queue, counter_block.signing
        self.context.jobs = NULL if signing_queue is None else signing_queue.jobs
        self.context.random = secrets.randbits(64)
        self.switch(view)

    def switch(self, View view not None):
        """Answer from `view`, starting with the next batch.

        Once this returns, the engine no longer reads the old view.
        """
        cdef const Generation* generation = &view.generation
        cdef SignatureCache signatures = SignatureCache(NULL, 0)
        if generation.signing_interval:
            memory = self.board.signatures(view.manifest.signed_zones.online.cache_size)
            signatures = SignatureCache(<Bucket*>address_of(memory), len(memory) // sizeof(Bucket))
        with nogil:
            pthread_mutex_lock(&self.lock)
            self.context.generation, self.context.signatures = generation, signatures
            pthread_mutex_unlock(&self.lock)
        self.view = view

    def answer(
        self, bytes packet not None, bytes client not None, bint stream=False, bytes fetched=None, received=0,
        fetches=0, uint64_t id_digest=0
    ):
        """Answer one query. Returns the reply, which is empty if there is none, and a dict of its Reason and miss."""
        cdef uint8_t buffer[codes.MAX_MESSAGE]
        cdef Exchange exchange
        begin_exchange(&exchange, packet, len(packet), address_from_bytes(client), stream, buffer)
        set_fetched(&exchange, fetched)
        exchange.received, exchange.fetches, exchange.id = received, fetches, id_digest
        with nogil:
            self.answer_batch(&exchange, 1)
        return buffer[:exchange.reply_size], reason_of(&self.context, &exchange)

    def look_up(self, bytes packet not None, bytes client not None):
        """Like `answer` on a connection, for a query that the appliance makes itself.

        No rate limit applies to it, and it is neither counted nor recorded.
        """
        cdef uint8_t buffer[codes.MAX_MESSAGE]
        cdef Exchange exchange
        begin_exchange(&exchange, packet, len(packet), address_from_bytes(client), TCP, buffer)
        exchange.received = nanoseconds()  # which marks a query as having passed the limits
        with nogil:
            pthread_mutex_lock(&self.lock)
            begin_batch(&self.context, &exchange, 1)
            decide(&self.context, &exchange)
            self.finish(&exchange)
            pthread_mutex_unlock(&self.lock)
        return buffer[:exchange.reply_size], reason_of(&self.context, &exchange)

    def count_secondary(self, int qtype, int rcode):
        """Count a request that Python code has answered."""
        cdef int result = REFUSED if rcode > codes.RCODE_NXDOMAIN else LOCAL
        with nogil:
            self.count(&self.counters.queries[result][type_class(qtype)][min(rcode, RCODES - 2)], 1)

    def take_refused_transfers(self):
        """Return the zone and client of each transfer refused since the last call, and how many more there were.

        Only one thread may call this.
        """
        return take_refusals(&self.context.refused_transfers)

    cdef void answer_batch(self, Exchange* exchanges, int count) noexcept nogil:
        cdef uint64_t sinks = self.sinks.word[0], received, ended
        cdef bint samples = self.sampling.word[0] != 0, is_tailed = self.tailing.word[0] != 0
        cdef bint records = (sinks or is_tailed) and self.ring is not None
        cdef TransportCounters* transports = self.counter_block.transports
        cdef Exchange* exchange
        cdef int number
        pthread_mutex_lock(&self.lock)
        begin_batch(&self.context, exchanges, count)
        for number in range(count):
            decide(&self.context, &exchanges[number])
            self.finish(&exchanges[number])
        ended = nanoseconds()
        for number in range(count):
            exchange = &exchanges[number]
            if exchange.reason.stage < STAGE_DEFERRED:
                transports.queries[exchange.transport] += 1
                received = exchange.received or self.context.now
                count_query(self.counters, self.context.by_group, exchange, ended - received)
                if samples:
                    sample_if_blocked(self.counter_block.ring, exchange)
                if records and has_question(exchange):
                    record_query(self.ring.writer, exchange, ended, ended - received, sinks, is_tailed)
                if exchange.held_size:
                    exchange.reply_size = 0
            elif exchange.reason.stage == STAGE_SECONDARY and self.context.may_wait:
                transports.queries[exchange.transport] += 1
        pthread_mutex_unlock(&self.lock)

    cdef bint records_messages(self) noexcept:
        return self.sinks.word[0] >> DNSTAP & 1

    cdef void record_secondary(self, Exchange* exchange, bytes reply) noexcept:
        """Count a request for its client's group, and record it with the reply that Python code has made."""
        cdef uint64_t sinks = self.sinks.word[0], ended
        cdef bint is_tailed = self.tailing.word[0] != 0
        cdef bint records = (sinks or is_tailed) and self.ring is not None
        cdef const Group* named
        if len(reply) < 4 or parse_query(exchange.packet, exchange.packet_size, &exchange.query) == UNANSWERABLE:
            return
        exchange.buffer, exchange.reply_size, exchange.held_size = <uint8_t*>reply, len(reply), 0
        exchange.reply.rcode, exchange.label_slot = exchange.buffer[3] & 0xF, 0
        exchange.reason.stage = STAGE_UNSUPPORTED if exchange.reply.rcode > codes.RCODE_NXDOMAIN else STAGE_LOCAL
        with nogil:
            pthread_mutex_lock(&self.lock)
            find_groups(&self.context, exchange, 1)
            named = find_id(&self.context.generation.groups, exchange.id)
            if named:
                exchange.group = named
            count_for_group(self.context.by_group, exchange)
            ended = nanoseconds()
            if records and has_question(exchange):
                record_query(self.ring.writer, exchange, ended, ended - exchange.received, sinks, is_tailed)
            pthread_mutex_unlock(&self.lock)

    cdef void count(self, uint64_t* counter, int amount) noexcept nogil:
        """Add to one of the engine's counters under its lock. The transports use this."""
        pthread_mutex_lock(&self.lock)
        counter[0] += amount
        pthread_mutex_unlock(&self.lock)

    cdef bint is_proxy(self, uint128_t address) noexcept nogil:
        pthread_mutex_lock(&self.lock)
        cdef bint is_proxy = has_address(&self.context.generation.proxies, address)
        pthread_mutex_unlock(&self.lock)
        return is_proxy

    cdef void count_dropped(self, int queries) noexcept nogil:
        """Count queries for which a queue had no room."""
        self.count(&self.counters.queries[<int>DROPPED][0][RCODES - 1], queries)
        self.count(&self.counter_block.transports.queries[<int>UDP], queries)

    cdef void finish(self, Exchange* exchange) noexcept nogil:
        """Complete the reply, if there is to be one. One in `slip` rate-limited datagrams gets a truncated reply."""
        cdef int slip = self.context.generation.slip
        exchange.reply_size = exchange.held_size = 0
        if exchange.reason.stage == STAGE_LIMITED and exchange.transport == UDP:
            self.context.slips += 1
            if not slip or self.context.slips % slip:
                return
            exchange.reply.flags |= codes.FLAG_TC  # a real client comes back over TCP, or with the cookie
        if STAGE_DROPPED < exchange.reason.stage < STAGE_DEFERRED:
            exchange.reply_size = end_reply(&exchange.reply, &exchange.query)
            if exchange.reply.gap_count:
                settle_gaps(&self.context, exchange)


cdef inline void begin_batch(Context* context, Exchange* exchanges, int count) noexcept nogil:
    """Read the clocks, and make the passes that come before `decide`."""
    cdef int number
    context.now = nanoseconds()
    context.unix_time = unix_time() if context.generation.groups.paused_until else 0
    if context.generation.signing_interval:
        context.seconds = time(NULL)
    find_groups(context, exchanges, count)
    for number in range(count):  # one pass at a time, so that the queries' CPU cache misses overlap
        prepare(context, &exchanges[number])
    prefetch_slots(context, exchanges, count)
    for number in range(count):
        look_ahead(context, &exchanges[number])


cdef dict reason_of(const Context* context, Exchange* exchange):
    more = {"stage": STAGE_NAMES[exchange.reason.stage]}
    more["servers"] = exchange.servers if exchange.reason.stage in UPSTREAM_STAGES else None
    more["group"], more["paused"] = exchange.group.number, is_paused(context, exchange.group)
    more["miss"], more["has_known_id"] = miss_of(exchange), exchange.has_known_id
    culprit = exchange.culprit[:exchange.culprit_size] if exchange.reason.culprit else None
    more["target"] = culprit if exchange.reason.culprit == A_TARGET else None
    more["address"] = culprit if exchange.reason.culprit == AN_ADDRESS else None
    return {**<dict>exchange.reason, **more}


cdef bytes miss_of(const Exchange* exchange):
    """Return the miss of a query that missed the cache or whose answer needs a refresh, SECONDARY, or else None."""
    cdef uint8_t miss[21 + MAX_NAME]
    cdef Writer writer = writer_into(miss, sizeof(miss))
    if exchange.reason.stage == STAGE_SECONDARY:
        return SECONDARY
    if exchange.reason.stage != STAGE_MISSED and not exchange.wants_refresh:
        return None
    write_miss(&writer, exchange)
    return miss[:writer.at - miss]


cdef int set_fetched(Exchange* exchange, bytes fetched) except -1:
    """Give the exchange an upstream's answer, if there is one. The caller must keep `fetched` alive."""
    if fetched is not None:
        exchange.fetched = answer_from(fetched)
    return 0
