"""The stage that answers with an upstream's answer, either from the cache or just fetched."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp

from shm.board.cache cimport (
    FAILURE, FILTERED, KEY_FLAGS, STALE, WITH_DO, Answer, Slot, find_answer, is_being_written, note_use,
)
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16, take_u32, take_u8
from shm.primitives.writer cimport Writer, put, put_u32, writer_into
from workers.answering.chain cimport Stored, check_chain
from workers.answering.exchange cimport (
    ANSWERED, NOT_LOCAL, STAGE_CACHED, STAGE_DEFERRED, STAGE_FAILED, STAGE_FORWARDED, STAGE_MISSED, STAGE_UNKNOWN,
    Context, Exchange, Outcome,
)
from workers.answering.view cimport Generation
from workers.wire.message cimport Compressor, Record, copy_record, start_compressing, take_record
from workers.wire.reply cimport ANSWER, AUTHORITY, Reply, put_negative_soa, reply_offset


cdef enum:
    SHORTEST_REFRESHED = 3  # an answer with a lifetime of fewer seconds is not refreshed before it expires


cdef Outcome answer_from_upstream(Context* context, Exchange* exchange) noexcept nogil:
    """Answer from `exchange.fetched` or from the cache, or mark the query as a miss if neither has its answer."""
    cdef const Answer* answer = exchange.fetched
    cdef Outcome outcome = NOT_LOCAL
    cdef int aliases = exchange.aliases
    cdef Stored stored
    cdef bint is_unsure
    exchange.key, exchange.reason.stage = cache_key(context.generation, exchange, exchange.subject), STAGE_FORWARDED
    if answer == NULL or not open_answer(answer, exchange, &stored):
        answer, exchange.reason.stage = from_cache(context, exchange, &stored), STAGE_CACHED
    if answer == NULL:
        is_unsure = not context.may_wait and is_being_written(context.cache, exchange.key)
        exchange.reason.stage = STAGE_DEFERRED if is_unsure else STAGE_MISSED
        return ANSWERED
    if answer.flags & FAILURE:
        fail(exchange, stored.flags & 0xF)
        return ANSWERED
    stored.age = min(age_of(context, answer) // 1000, answer.lifetime)
    if needs_check(context.generation, exchange, &stored):
        outcome = check_chain(context, exchange, &stored)
    if outcome == NOT_LOCAL:
        put_stored(context, exchange, answer, &stored)
        return ANSWERED
    exchange.wants_refresh &= exchange.aliases == aliases  # otherwise the subject is no longer the answer's
    exchange.has_left = True
    exchange.left_protected |= exchange.protects
    exchange.left_uncached |= not answer.lifetime
    return outcome


cdef inline bint needs_check(
    const Generation* generation, const Exchange* exchange, const Stored* stored
) noexcept nogil:
    """Return False if `check_chain` could find nothing, as in a lone address."""
    if stored.answers == 1 and stored.records.left > 4 and stored.records.at[0] >= codes.POINTER >> 8:
        if stored.records.at[2] == 0 and stored.records.at[3] in (codes.TYPE_A, codes.TYPE_AAAA):
            return generation.has_address_rules
    return stored.answers and (exchange.lists.count or generation.has_names)


cdef inline uint64_t age_of(const Context* context, const Answer* answer) noexcept nogil:
    """Return the answer's age in milliseconds, or 0 if another worker stored it after this batch began."""
    return max(context.now // 1000000, answer.stored_at) - answer.stored_at


cdef inline const Answer* from_cache(Context* context, Exchange* exchange, Stored* stored) noexcept nogil:
    """Return the subject's cached answer, or NULL if it is missing or expired. Asks for a refresh when one is due."""
    cdef Answer* answer = <Answer*>context.answer
    cdef Slot* slot = find_answer(context.cache, exchange.key, context.may_wait, answer)
    if slot == NULL or not open_answer(answer, exchange, stored):
        return NULL
    cdef uint64_t age = age_of(context, answer), lifetime = answer.lifetime * 1000ULL
    if age >= lifetime:
        return NULL
    cdef bint expiring = lifetime - age <= max(lifetime // 10, 1000ULL) and answer.lifetime >= SHORTEST_REFRESHED
    exchange.wants_refresh = note_use(slot, expiring)
    return answer


cdef inline bint open_answer(const Answer* answer, const Exchange* exchange, Stored* stored) noexcept nogil:
    """Parse an answer into `stored`. Returns False unless its question and its key's flags match the exchange."""
    cdef Cursor cursor = cursor_over(<const uint8_t*>(answer + 1), answer.size)
    stored.message = cursor
    take_u16(&cursor)
    stored.flags = take_u16(&cursor)
    take_u16(&cursor)
    stored.answers = take_u16(&cursor)
    stored.authorities = take_u16(&cursor)
    take_u16(&cursor)
    cdef const uint8_t* name = take(&cursor, exchange.subject.size)
    if take_u16(&cursor) != exchange.query.qtype or take_u16(&cursor) != codes.CLASS_IN:
        return False
    stored.records = cursor
    if answer.flags & KEY_FLAGS != key_flags(exchange):
        return False
    return memcmp(name, exchange.subject.wire, exchange.subject.size) == 0


cdef inline void fail(Exchange* exchange, int rcode) noexcept nogil:
    """Answer from a FAILURE entry: SERVFAIL if the upstreams failed, or REFUSED for a loop probe."""
    if rcode == codes.RCODE_SERVFAIL:
        exchange.reason.stage = STAGE_FAILED
        exchange.reply.rcode, exchange.reply.extended_error = rcode, codes.EXTENDED_NO_REACHABLE_AUTHORITY
    elif not exchange.aliases:  # after local CNAMEs, the reply keeps them and is not refused
        exchange.reason.stage = STAGE_UNKNOWN
        exchange.reply.rcode, exchange.reply.extended_error = rcode, codes.EXTENDED_NOT_AUTHORITATIVE


cdef inline void put_stored(
    const Context* context, Exchange* exchange, const Answer* answer, const Stored* stored
) noexcept nogil:
    """Copy a stored answer's records into the reply, with their TTLs reduced by its age."""
    cdef Reply* reply = &exchange.reply
    cdef size_t start = reply_offset(reply)
    reply.rcode = stored.flags & 0xF
    reply.counts[<int>ANSWER] += stored.answers
    reply.counts[<int>AUTHORITY] += stored.authorities
    if exchange.aliases:
        put_recompressed(reply, stored)
    else:  # the question has the same size as the stored one, so the compression pointers stay valid
        put(&reply.writer, stored.records.at, stored.records.left)
        if answer.flags & WITH_DO or exchange.query.flags & codes.FLAG_AD:  # RFC 6840 section 5.8
            reply.flags |= stored.flags & codes.FLAG_AD
    if stored.age and not reply.writer.full:
        reduce_ttls(reply.buffer + start, reply_offset(reply) - start, stored.age)
    if reply.rcode and exchange.exists and not stored.answers and not answer.flags & FILTERED:
        reply.rcode = codes.RCODE_NOERROR  # NXDOMAIN would deny the records that we have for the name
        reply.flags &= ~codes.FLAG_AD
    if answer.flags & FILTERED:
        exchange.reason.filtered, reply.extended_error = True, codes.EXTENDED_BLOCKED
        if not stored.answers:
            put_negative_soa(reply, exchange.subject_offset, &context.generation.block_soa)
    if answer.flags & STALE:
        exchange.stale = True
        reply.extended_error = codes.EXTENDED_STALE_NXDOMAIN if reply.rcode else codes.EXTENDED_STALE


cdef void put_recompressed(Reply* reply, const Stored* stored) noexcept nogil:
    """Copy the records one at a time and compress their names again, since local CNAMEs have moved their offsets."""
    cdef Cursor cursor = stored.records
    cdef Compressor compressor
    cdef Record record
    start_compressing(&compressor, reply.buffer)
    while take_record(stored.message, &cursor, &record):
        copy_record(stored.message, &record, &reply.writer, &compressor)


cdef inline void reduce_ttls(uint8_t* records, size_t size, uint32_t age) noexcept nogil:
    """Subtract `age` from each record's TTL.

    This cannot underflow: no TTL is below the answer's lifetime, and the age is not above the lifetime.
    """
    cdef Cursor cursor = cursor_over(records, size)
    cdef Writer writer
    cdef uint32_t ttl
    cdef int length
    while cursor.left:
        length = take_u8(&cursor)
        while 0 < length < codes.POINTER >> 8:
            take(&cursor, length)
            length = take_u8(&cursor)
        take(&cursor, 5 if length else 4)
        writer = writer_into(<uint8_t*>cursor.at, cursor.left)
        ttl = take_u32(&cursor)
        put_u32(&writer, ttl - age)
        take(&cursor, take_u16(&cursor))
