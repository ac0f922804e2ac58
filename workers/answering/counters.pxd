# Counts each answered query, and writes its query record to the ring.

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from shm.board.counters cimport (
    BLOCKED, BUCKETS, CACHED, DROPPED, EVERYTHING, FAILED, FORWARDED, INVALID, LIMITED, LOCAL, RCODES, REFUSED,
    RESULTS, RING_RECORDS, Counters, QueryRecord, QueryRing, latency_bucket, type_class,
)
from shm.primitives cimport codes
from shm.primitives.native cimport ACQUIRE, RELEASE, atomic_load, atomic_store
from workers.answering.exchange cimport (
    STAGE_BLOCKED, STAGE_CACHED, STAGE_DROPPED, STAGE_FAILED, STAGE_FORWARDED, STAGE_INVALID, STAGE_LIMITED,
    STAGE_UNKNOWN, STAGE_UNSUPPORTED, STAGE_UNTRUSTED, Exchange,
)


cdef enum:
    SAMPLES = 64  # the most unread records that the ring holds while sampling


cdef inline int result_of(int stage) noexcept nogil:
    if stage == STAGE_BLOCKED:
        return BLOCKED
    if stage == STAGE_CACHED:
        return CACHED
    if stage == STAGE_FORWARDED:
        return FORWARDED
    if stage == STAGE_UNKNOWN or stage == STAGE_UNSUPPORTED or stage == STAGE_UNTRUSTED:
        return REFUSED
    if stage == STAGE_FAILED:
        return FAILED
    if stage == STAGE_LIMITED:
        return LIMITED
    if stage == STAGE_INVALID:
        return INVALID
    return DROPPED if stage == STAGE_DROPPED else LOCAL


cdef inline bint has_question(const Exchange* exchange) noexcept nogil:
    return exchange.reason.stage != STAGE_DROPPED and exchange.query.question_size


cdef inline void count_query(
    Counters* counters, uint64_t* by_group, const Exchange* exchange, uint64_t latency
) noexcept nogil:
    cdef int result = result_of(exchange.reason.stage)
    cdef int qtype = type_class(exchange.query.qtype) if has_question(exchange) else 0
    if exchange.group.slot:
        by_group[exchange.group.slot * RESULTS + result] += 1
    if not exchange.reply_size:
        counters.queries[result][qtype][RCODES - 1] += 1
        return
    counters.queries[result][qtype][min(exchange.reply.rcode, RCODES - 2)] += 1
    counters.latencies[result][qtype][latency_bucket(latency)] += 1
    counters.latencies[result][qtype][<int>BUCKETS] += latency
    counters.by_label[exchange.label_slot] += 1
    counters.truncated += exchange.reply.flags & codes.FLAG_TC != 0
    counters.stale += exchange.stale


cdef inline bint report_query(
    QueryRing* ring, const Exchange* exchange, uint64_t received, uint64_t latency, uint64_t recording
) noexcept nogil:
    """Write a query record to the ring, if `recording` selects this query.

    Returns False if every query is being recorded and this one was lost because the ring is full.
    """
    if not has_question(exchange) or recording != EVERYTHING and exchange.reason.stage != STAGE_BLOCKED:
        return True
    cdef uint64_t room = RING_RECORDS if recording == EVERYTHING else SAMPLES
    if ring.written - atomic_load(&ring.read, ACQUIRE) >= room:
        return recording != EVERYTHING
    cdef QueryRecord* record = &ring.records[ring.written % RING_RECORDS]
    record.client, record.received, record.latency = exchange.client, received, latency
    record.transport = exchange.transport
    record.qtype, record.name_size = exchange.query.qtype, exchange.query.name.size
    record.label_slot, record.group_slot = exchange.label_slot, exchange.group.slot
    record.result = result_of(exchange.reason.stage)
    record.rcode = exchange.reply.rcode if exchange.reply_size else 0xFF
    memcpy(record.name, exchange.query.name.wire, record.name_size)
    atomic_store(&ring.written, ring.written + 1, RELEASE)
    return True
