"""Who answers a query, in order."""

from shm cimport codes
from shm.block_index cimport prefetch_buckets
from shm.name cimport hash_name
from shm.name_table cimport prefetch_slot
from workers.answering.blocking cimport BLOCKED, UNDECIDED, UNLISTED, Match, Ruling, answer_blocked, judge, note_match
from workers.answering.exchange cimport (
    STAGE_DEFERRED, STAGE_DROPPED, STAGE_INVALID, STAGE_UNKNOWN, STAGE_UNSUPPORTED, STAGE_UNTRUSTED, Context, Exchange,
    Reason,
)
from workers.answering.local cimport ALIASED, ANSWERED, Outcome, answer_locally
from workers.answering.view cimport Generation, is_trusted
from workers.wire.query cimport UNANSWERABLE, Query, parse_query
from workers.wire.reply cimport begin_reply


cdef void prepare(const Generation* generation, Exchange* exchange) noexcept nogil:
    """Parse and hash the query, and start fetching the memory that `decide` will read."""
    cdef int number
    exchange.parse_result = parse_query(exchange.packet, exchange.packet_size, &exchange.query)
    if exchange.parse_result == codes.RCODE_NOERROR:
        hash_name(&exchange.query.name, &generation.key, generation.suffix_depths)
        prefetch_slot(&generation.names, &exchange.query.name)
        for number in range(generation.list_count):
            prefetch_buckets(&generation.lists[number].index, &exchange.query.name)


cdef void decide(Context* context, Exchange* exchange) noexcept nogil:
    """Write the reply's records, and the reason for them."""
    cdef const Query* query = &exchange.query
    exchange.reason = Reason(STAGE_DROPPED, -1, False, -1, -1, -1)
    if exchange.parse_result == UNANSWERABLE:
        return
    begin_reply(&exchange.reply, query, exchange.buffer, size_limit(exchange))
    exchange.trusted = is_trusted(context.generation, exchange.client)
    if exchange.parse_result != codes.RCODE_NOERROR:
        exchange.reason.stage = STAGE_INVALID
        exchange.reply.rcode = exchange.parse_result
    elif query.qclass != codes.CLASS_IN or query.qtype == codes.TYPE_AXFR or query.qtype == codes.TYPE_IXFR:
        refuse(exchange, STAGE_UNSUPPORTED, codes.NO_EXTENDED_ERROR)
    else:
        resolve(context, exchange)


cdef inline void resolve(Context* context, Exchange* exchange) noexcept nogil:
    cdef Outcome outcome = ALIASED
    cdef Match match
    exchange.subject, exchange.subject_offset, exchange.aliases = &exchange.query.name, codes.HEADER_SIZE, 0
    while outcome == ALIASED:
        outcome = answer_locally(context, exchange)
    if outcome == ANSWERED or exchange.aliases:
        return
    if not exchange.trusted:
        refuse(exchange, STAGE_UNTRUSTED, codes.EXTENDED_PROHIBITED)
        return
    cdef Ruling ruling = judge(context, exchange.subject, exchange.query.qtype, &match)
    if ruling == UNDECIDED:
        exchange.reason.stage = STAGE_DEFERRED
        return
    if ruling != UNLISTED:
        note_match(exchange, &match)
    if ruling == BLOCKED:
        answer_blocked(context, exchange, &match)
    else:
        refuse(exchange, STAGE_UNKNOWN, codes.EXTENDED_NOT_AUTHORITATIVE)


cdef inline void refuse(Exchange* exchange, int stage, int extended_error) noexcept nogil:
    exchange.reason.stage = stage
    exchange.reply.rcode = codes.RCODE_REFUSED
    exchange.reply.extended_error = extended_error


cdef inline size_t size_limit(const Exchange* exchange) noexcept nogil:
    if exchange.stream:
        return codes.MAX_MESSAGE
    if not exchange.query.edns or exchange.query.edns_size < codes.PLAIN_UDP_SIZE:
        return codes.PLAIN_UDP_SIZE
    return min(<size_t>exchange.query.edns_size, <size_t>codes.EDNS_UDP_SIZE)
