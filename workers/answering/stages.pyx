"""Who answers a query, in order."""

from shm.block_index cimport prefetch_buckets
from shm.name cimport hash_name
from shm.name_table cimport prefetch_slot
from workers.answering.blocking cimport answer_blocked
from workers.answering.exchange cimport (
    STAGE_DROPPED, STAGE_INVALID, STAGE_UNKNOWN, STAGE_UNSUPPORTED, STAGE_UNTRUSTED, Exchange, Reason,
)
from workers.answering.local cimport answer_locally
from workers.answering.view cimport Generation, is_trusted
from workers.wire cimport codes
from workers.wire.query cimport UNANSWERABLE, Query, parse_query
from workers.wire.reply cimport Reply


cdef void prepare(const Generation* generation, Exchange* exchange) noexcept nogil:
    """Parse and hash the query, and start fetching the memory that `decide` will read."""
    cdef int number
    exchange.parse_result = parse_query(exchange.packet, exchange.packet_size, &exchange.query)
    if exchange.parse_result == codes.RCODE_NOERROR:
        hash_name(&exchange.query.name, &generation.key, generation.suffix_depths)
        prefetch_slot(&generation.names, &exchange.query.name)
        for number in range(generation.list_count):
            prefetch_buckets(&generation.lists[number].index, &exchange.query.name)


cdef void decide(const Generation* generation, Exchange* exchange) noexcept nogil:
    """Fill in the reply and the reason for it."""
    cdef const Query* query = &exchange.query
    cdef bint trusted = is_trusted(generation, exchange.client)
    exchange.reason = Reason(STAGE_DROPPED, -1, False, -1, -1)
    clear(&exchange.reply)

    if exchange.parse_result == UNANSWERABLE:
        return
    if exchange.parse_result != codes.RCODE_NOERROR:
        exchange.reason.stage = STAGE_INVALID
        exchange.reply.rcode = exchange.parse_result
    elif query.qclass != codes.CLASS_IN or query.qtype == codes.TYPE_AXFR or query.qtype == codes.TYPE_IXFR:
        refuse(exchange, STAGE_UNSUPPORTED, codes.NO_EXTENDED_ERROR)
    elif answer_locally(generation, exchange, trusted):
        pass
    elif not trusted:
        refuse(exchange, STAGE_UNTRUSTED, codes.EXTENDED_PROHIBITED)
    elif not answer_blocked(generation, exchange):
        refuse(exchange, STAGE_UNKNOWN, codes.EXTENDED_NOT_AUTHORITATIVE)


cdef inline void clear(Reply* reply) noexcept nogil:
    reply.rcode = codes.RCODE_NOERROR
    reply.extended_error = codes.NO_EXTENDED_ERROR
    reply.authoritative = False
    reply.answer.count = reply.soa.count = 0
    reply.first_record = 0


cdef inline void refuse(Exchange* exchange, int stage, int extended_error) noexcept nogil:
    exchange.reason.stage = stage
    exchange.reply.rcode = codes.RCODE_REFUSED
    exchange.reply.extended_error = extended_error
