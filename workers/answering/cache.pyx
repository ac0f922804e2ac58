"""The stage that answers with an upstream's answer, either from the cache or just fetched."""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp

from shm.board.cache cimport (
    FAILURE, FILTERED, KEY_FLAGS, STALE, WITH_DO, Answer, Slot, find_answer, is_being_written, note_use,
)
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16, take_u32, take_u8
from shm.primitives.name cimport Name, hash_name, read_name
from shm.primitives.writer cimport Writer, put, put_u32, writer_into
from workers.answering.blocking cimport BLOCKED, UNDECIDED, Match, Ruling, answer_blocked, check_lists, note_match
from workers.answering.exchange cimport (
    STAGE_CACHED, STAGE_DEFERRED, STAGE_FAILED, STAGE_FORWARDED, STAGE_MISSED, STAGE_UNKNOWN, Context, Exchange,
)
from workers.wire.message cimport Compressor, FlatName, Record, copy_record, expand_name, start_compressing, take_record
from workers.wire.reply cimport ANSWER, AUTHORITY, Reply, put_negative_soa, reply_offset


cdef enum:
    SHORTEST_REFRESHED = 3  # an answer with a lifetime of fewer seconds is not refreshed before it expires


# The parsed header of a cached answer's DNS message, with cursors over the message and over its records.
cdef struct Stored:
    Cursor message
    Cursor records
    uint16_t flags
    uint16_t answers
    uint16_t authorities


cdef void answer_from_upstream(Context* context, Exchange* exchange, bint allowed) noexcept nogil:
    """Answer from `exchange.fetched` or from the cache, or mark the query as a miss if neither has its answer.

    `allowed` means that an allow rule matched the name, so the targets of its CNAMEs are not checked against the lists.
    """
    cdef const Answer* answer = exchange.fetched
    cdef Stored stored
    cdef int stage = STAGE_FORWARDED
    cdef bint is_unsure
    exchange.key = cache_key(context.generation, exchange, exchange.subject)
    if answer == NULL or not open_answer(answer, exchange, &stored):
        answer, stage = from_cache(context, exchange, &stored), STAGE_CACHED
    if answer == NULL:
        is_unsure = not context.may_wait and is_being_written(context.cache, exchange.key)
        exchange.reason.stage = STAGE_DEFERRED if is_unsure else STAGE_MISSED
    elif answer.flags & FAILURE:
        fail(exchange, stored.flags & 0xF)
    elif allowed or not is_cloaked(context, exchange, &stored):
        exchange.reason.stage = stage
        put_stored(exchange, answer, &stored, min(age_of(context, answer) // 1000, answer.lifetime))
        if exchange.exists and context.generation.forwards_other_types and exchange.reply.rcode:
            exchange.reply.rcode = codes.RCODE_NOERROR  # NXDOMAIN would deny the local records too
            exchange.reply.flags &= ~codes.FLAG_AD
        if answer.flags & FILTERED:
            note_filtered(context, exchange, &stored)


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


cdef inline void note_filtered(const Context* context, Exchange* exchange, const Stored* stored) noexcept nogil:
    """Tell the client that addresses were taken out of the answer. One that is now empty gets our SOA."""
    exchange.reason.filtered, exchange.reply.extended_error = True, codes.EXTENDED_BLOCKED
    if not stored.answers and not stored.authorities:
        put_negative_soa(&exchange.reply, exchange.subject_offset, &context.generation.block_soa)


cdef inline bint is_cloaked(Context* context, Exchange* exchange, const Stored* stored) noexcept nogil:
    """Check the target of each CNAME in the answer against the current lists, to catch CNAME cloaking.

    Returns True if that has settled the query, by blocking it or by deferring it for a regex rule.
    """
    cdef Cursor cursor = stored.records
    cdef int _number
    cdef FlatName expanded
    cdef Record record
    cdef Ruling ruling
    cdef Match match
    cdef Name target
    for _number in range(stored.answers if exchange.lists.count else 0):
        if not take_record(stored.message, &cursor, &record):
            break
        if record.type != codes.TYPE_CNAME or not expand_name(stored.message, &record.rdata, &expanded):
            continue
        read_name(expanded.wire, expanded.size, &target)
        hash_name(&target, &context.generation.key, context.generation.suffix_depths)
        ruling = check_lists(context, exchange, &target, codes.TYPE_CNAME, &match)
        if ruling == UNDECIDED:
            exchange.reason.stage = STAGE_DEFERRED
            return True
        if ruling == BLOCKED:
            note_match(exchange, &match)
            exchange.reason.blocked_alias, match.depth = True, exchange.subject.depth
            answer_blocked(context, exchange, &match)
            exchange.target = target
            return True
    return False


cdef void put_stored(Exchange* exchange, const Answer* answer, const Stored* stored, uint32_t age) noexcept nogil:
    """Copy a stored answer's records into the reply, with their TTLs reduced by `age` seconds."""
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
    if age and not reply.writer.full:
        reduce_ttls(reply.buffer + start, reply_offset(reply) - start, age)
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
