"""The order of the stages that a query passes through."""

from libc.stdint cimport uint64_t

from shm.blocklist.index cimport prefetch_buckets
from shm.board.cache cimport prefetch_answer, prefetch_bucket
from shm.board.counters cimport RESULTS, TCP, TLS, UDP
from shm.names.table cimport prefetch_node, prefetch_slot
from shm.primitives cimport codes
from shm.primitives.address cimport address_from
from shm.primitives.address_set cimport has_address
from shm.primitives.cursor cimport Cursor, cursor_over, take_u64
from shm.primitives.name cimport hash_name
from shm.primitives.native cimport prefetch
from workers.answering.blocking cimport apply_lists
from workers.answering.cache cimport answer_from_upstream, cache_key
from workers.answering.chain cimport GIVE_NOTHING, KEEP_CHAIN, SOUND, Review, review_answer
from workers.answering.domain_table cimport NO_SERVERS
from workers.answering.domains cimport apply_domain_rule
from workers.answering.exchange cimport (
    ALIASED, ANSWERED, NOT_LOCAL, STAGE_CACHED, STAGE_DROPPED, STAGE_FORWARDED, STAGE_INVALID,
    STAGE_LIMITED, STAGE_LOCAL, STAGE_SECONDARY, STAGE_UNKNOWN, STAGE_UNSUPPORTED, STAGE_UNTRUSTED, Context, Exchange,
    Outcome, Reason, is_paused, may_recurse,
)
from workers.answering.groups cimport NO_LISTS, Group, Groups, ListSet, find_group, find_id, prefetch_group
from workers.answering.identity cimport asks_for_identity, put_identity
from workers.answering.local cimport answer_locally
from workers.answering.proofs cimport put_proofs
from workers.answering.rate_limit cimport is_client_over_limit, is_over_limit, prefetch_client_rate, process_cookie
from workers.answering.refused_transfers cimport note_refusal
from workers.answering.routing cimport prefetch_route
from workers.answering.view cimport Generation
from workers.wire.query cimport COOKIE_ALONE, UNANSWERABLE, Query, parse_query
from workers.wire.reply cimport begin_reply, drop_records, put_negative_soa


cdef void find_groups(const Context* context, Exchange* exchanges, int count) noexcept nogil:
    """Before the passes: set each exchange's group, and prefetch it."""
    cdef const Groups* groups = &context.generation.groups
    cdef int number
    for number in range(count if groups.trie and count > 1 else 0):
        prefetch_group(groups, exchanges[number].client)
    for number in range(count):
        exchanges[number].member = exchanges[number].client
        exchanges[number].group = find_group(groups, exchanges[number].client)
        prefetch(exchanges[number].group)


cdef void prepare(const Context* context, Exchange* exchange) noexcept nogil:
    """First pass: parse and hash the query."""
    cdef const Generation* generation = context.generation
    exchange.parse_result = parse_query(exchange.packet, exchange.packet_size, &exchange.query)
    exchange.has_known_id = False
    if exchange.transport != UDP:
        identify(generation, exchange)
    if exchange.group.slot:
        prefetch(context.by_group + exchange.group.slot * RESULTS + RESULTS // 2)
    if exchange.group.query_interval:
        prefetch_client_rate(context, exchange)
    if exchange.parse_result == codes.RCODE_NOERROR:
        exchange.lists = ListSet(NULL, 0, NO_LISTS) if is_paused(context, exchange.group) else exchange.group.lists
        hash_name(&exchange.query.name, &generation.key, generation.suffix_depths)
        if generation.forwards:
            exchange.servers = exchange.group.servers  # what most names get
            exchange.protects = generation.domains.rules[generation.domains.root].protects
            exchange.key = cache_key(generation, exchange, &exchange.query.name)


cdef void prefetch_slots(const Context* context, const Exchange* exchanges, int count) noexcept nogil:
    """Second pass: prefetch each query's slot in each table.

    A prefetch holds the processor up until its page is found, and only those that are close together wait at once.
    """
    cdef const Generation* generation = context.generation
    cdef const Exchange* exchange
    cdef int number, place
    for number in range(count):
        exchange = &exchanges[number]
        if exchange.parse_result == codes.RCODE_NOERROR:
            prefetch_slot(&generation.names, &exchange.query.name)
            for place in range(exchange.lists.count):
                prefetch_buckets(&generation.lists[exchange.lists.lists[place]].index, &exchange.query.name)
            if generation.forwards:
                prefetch_bucket(context.cache, exchange.key)


cdef inline void identify(const Generation* generation, Exchange* exchange) noexcept nogil:
    """Set the group of a client that has given an id, or that `explain` asks for."""
    cdef uint64_t id = exchange.id
    cdef Cursor named
    if is_from_explain(generation, exchange):
        exchange.member, named = address_from(exchange.query.explain + 16), cursor_over(exchange.query.explain + 32, 8)
        exchange.group, id = find_group(&generation.groups, exchange.member), take_u64(&named)
    cdef const Group* group = find_id(&generation.groups, id)
    if group:
        exchange.group, exchange.has_known_id = group, True


cdef inline bint is_from_explain(const Generation* generation, const Exchange* exchange) noexcept nogil:
    """Return whether the query has the secret with which `explain` names the client that it asks for."""
    cdef int at, difference = 0
    if exchange.transport == UDP or exchange.parse_result != codes.RCODE_NOERROR or exchange.query.explain == NULL:
        return False
    for at in range(16):
        difference |= exchange.query.explain[at] ^ generation.explain_token[at]
    return difference == 0


cdef void look_ahead(const Context* context, const Exchange* exchange) noexcept nogil:
    """Third pass: prefetch what those slots point to."""
    if exchange.parse_result != codes.RCODE_NOERROR:
        return
    if prefetch_node(&context.generation.names, &exchange.query.name):
        if exchange.query.subnet_family:
            prefetch_route(context, &exchange.query)
    elif context.generation.forwards:
        prefetch_answer(context.cache, exchange.key)


cdef void decide(Context* context, Exchange* exchange) noexcept nogil:
    """Fourth pass: write the reply's records, and set the exchange's Reason."""
    cdef const Generation* generation = context.generation
    cdef const Query* query = &exchange.query
    clear_result(exchange)
    if exchange.parse_result == UNANSWERABLE:
        return
    begin(generation, exchange)
    exchange.trusted = (
        has_address(&generation.trusted, exchange.client)
        or exchange.has_known_id
        or is_from_explain(generation, exchange)
    )
    if may_recurse(context, exchange):
        exchange.reply.flags = codes.FLAG_RA
    cdef bint has_valid_cookie = query.cookie_size and process_cookie(context, exchange)
    cdef bint is_stream = exchange.transport != UDP
    cdef bint has_limit = generation.response_interval and not (has_valid_cookie or is_stream or exchange.trusted)
    cdef bint transfer = query.qtype == codes.TYPE_AXFR or query.qtype == codes.TYPE_IXFR

    # A query that has waited skips the rate limits, since they were applied when it came.
    if has_limit and not (context.may_wait or exchange.received) and is_over_limit(context, exchange):
        exchange.reason.stage = STAGE_LIMITED
    elif exchange.group.query_interval and not exchange.received and is_over_group_limit(context, exchange):
        exchange.reason.stage = STAGE_LIMITED
        if is_stream:
            refuse(exchange, STAGE_LIMITED, codes.EXTENDED_PROHIBITED)
    elif exchange.parse_result != codes.RCODE_NOERROR:
        exchange.reason.stage = STAGE_INVALID
        exchange.reply.rcode = 0 if exchange.parse_result == COOKIE_ALONE else exchange.parse_result
        if exchange.parse_result == codes.RCODE_NOTIMP:
            admit_other_opcode(generation, exchange)
    elif (transfer or query.has_tsig and generation.has_key) and has_address(&generation.secondaries, exchange.client):
        exchange.reason.stage = STAGE_SECONDARY
    elif query.has_tsig and generation.takes_updates and not transfer:  # as when nsupdate looks for a name's zone
        exchange.reason.stage = STAGE_SECONDARY
    elif asks_for_identity(query) and generation.identity.left and not query.has_tsig:
        exchange.reason.stage = STAGE_LOCAL
        put_identity(&exchange.reply, generation.identity)
    elif query.qclass != codes.CLASS_IN or transfer:
        refuse(exchange, STAGE_UNSUPPORTED, codes.NO_EXTENDED_ERROR)
        if transfer:
            note_refusal(&context.refused_transfers, &query.name, exchange.client)
    elif query.has_tsig:  # we can sign no reply, and must not seem to have checked the query
        exchange.reason.stage, exchange.reply.rcode = STAGE_INVALID, codes.RCODE_FORMERR
    else:
        resolve(context, exchange)


cdef void admit_other_opcode(const Generation* generation, Exchange* exchange) noexcept nogil:
    """Leave a signed UPDATE and a primary's NOTIFY to Python. Each stays NOTIMP unless some zone takes it."""
    cdef int opcode = exchange.query.flags & codes.OPCODE_MASK
    cdef bint is_update = opcode == codes.OPCODE_UPDATE and generation.takes_updates
    if not (is_update or opcode == codes.OPCODE_NOTIFY and generation.primaries.count):
        return
    if not exchange.query.is_whole:
        exchange.reply.rcode = codes.RCODE_FORMERR
    elif exchange.query.has_tsig if is_update else has_address(&generation.primaries, exchange.client):
        exchange.reason.stage = STAGE_SECONDARY
    else:
        refuse(exchange, STAGE_UNSUPPORTED, codes.EXTENDED_PROHIBITED)


cdef inline bint is_over_group_limit(Context* context, const Exchange* exchange) noexcept nogil:
    return not is_from_explain(context.generation, exchange) and is_client_over_limit(context, exchange)


cdef inline void clear_result(Exchange* exchange) noexcept nogil:
    exchange.reason = Reason(
        STAGE_DROPPED, -1, False, -1, 0, -1, -1, 0, -1, -1, -1, False, -1, -1, False, 0, False, False
    )
    exchange.wants_refresh = exchange.stale = exchange.label_slot = 0


cdef inline void resolve(Context* context, Exchange* exchange) noexcept nogil:
    """Answer an ordinary query, by following its chain of CNAMEs from one subject to the next."""
    cdef int flags = exchange.reply.flags
    cdef Review review
    exchange.may_leave_chain = True
    while True:
        exchange.subject, exchange.subject_offset, exchange.aliases = &exchange.query.name, codes.HEADER_SIZE, 0
        exchange.is_allowed = exchange.has_left = exchange.left_protected = exchange.left_uncached = False
        exchange.aliased_as = 0
        while answer_subject(context, exchange) == ALIASED:
            pass
        if exchange.aliased_as and exchange.reason.stage in (STAGE_CACHED, STAGE_FORWARDED):
            exchange.reason.stage = exchange.aliased_as
        review = review_answer(context, exchange) if exchange.has_left else SOUND
        if review != KEEP_CHAIN or not exchange.may_leave_chain:
            break
        clear_result(exchange)
        begin(context.generation, exchange)
        exchange.reply.flags, exchange.may_leave_chain, exchange.reason.kept_chain = flags, False, True
    if exchange.reply.proof_count:
        put_proofs(exchange)
    if review == GIVE_NOTHING:
        drop_records(&exchange.reply, &exchange.query)
        put_negative_soa(&exchange.reply, codes.HEADER_SIZE, &context.generation.block_soa)
        exchange.reason.filtered, exchange.reply.extended_error = True, codes.EXTENDED_BLOCKED


cdef inline Outcome answer_subject(Context* context, Exchange* exchange) noexcept nogil:
    """Answer from local data, the client's lists, a forwarding rule, or the cache or an upstream."""
    cdef Outcome outcome = answer_locally(context, exchange)
    if outcome != NOT_LOCAL:
        return outcome
    if exchange.aliases and not (may_recurse(context, exchange) and exchange.query.flags & codes.FLAG_RD):
        return ANSWERED  # the client follows the CNAME itself
    if not exchange.trusted:
        refuse(exchange, STAGE_UNTRUSTED, codes.EXTENDED_PROHIBITED)
        return ANSWERED
    if exchange.lists.count and not exchange.is_allowed:
        outcome = apply_lists(context, exchange)
        if outcome != NOT_LOCAL:
            return outcome
    if apply_domain_rule(context, exchange):
        return ANSWERED
    if exchange.servers != NO_SERVERS:
        return answer_from_upstream(context, exchange)
    if not exchange.aliases:  # after CNAMEs, the reply keeps them and is not refused
        refuse(exchange, STAGE_UNKNOWN, codes.EXTENDED_NOT_AUTHORITATIVE)
    return ANSWERED


cdef inline void refuse(Exchange* exchange, int stage, int extended_error) noexcept nogil:
    exchange.reason.stage = stage
    exchange.reply.rcode = codes.RCODE_REFUSED
    exchange.reply.extended_error = extended_error


cdef inline void begin(const Generation* generation, Exchange* exchange) noexcept nogil:
    """Begin the reply, with the options that depend on the transport. HTTP has no keepalive (RFC 8484 section 10)."""
    begin_reply(&exchange.reply, &exchange.query, exchange.buffer, size_limit(exchange))
    exchange.reply.is_padded = exchange.query.has_padding and exchange.transport > TCP
    if exchange.query.has_keepalive and (exchange.transport == TCP or exchange.transport == TLS):
        exchange.reply.keepalive = exchange.keepalive
    if exchange.query.has_nsid:
        exchange.reply.nsid, exchange.reply.nsid_size = generation.identity.at, generation.identity.left


cdef inline size_t size_limit(const Exchange* exchange) noexcept nogil:
    if exchange.transport != UDP:
        return codes.MAX_MESSAGE
    if not exchange.query.edns or exchange.query.edns_size < codes.PLAIN_UDP_SIZE:
        return codes.PLAIN_UDP_SIZE
    return min(<size_t>exchange.query.edns_size, <size_t>codes.EDNS_UDP_SIZE)
