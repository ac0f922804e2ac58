"""The stage that answers from local names and zones."""

from libc.stdint cimport uint8_t, uint32_t

from shm.names.table cimport CUT, HOST, HOSTS_BELOW, OPEN_ZONE, OWN, ROUTE, UNAVAILABLE, find_rrset
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take_u16
from shm.primitives.name cimport Name
from shm.primitives.records cimport Records
from workers.answering.addresses cimport EVERY, HEALTHY, UNDRAINED, has_admitted, put_addresses
from workers.answering.aliases cimport follow, redirect, refer
from workers.answering.denials cimport put_denial, set_serial
from workers.answering.exchange cimport (
    ANSWERED, NOT_LOCAL, STAGE_DELEGATED, STAGE_LOCAL, STAGE_PATTERN, STAGE_ROUTE, STAGE_ZONE, Context, Exchange,
    Outcome, may_recurse, wants_signatures,
)
from workers.answering.lookup cimport FROM_FILE, KEYLESS, ONLINE, Lookup, holds_type, is_past_border, look_up_name
from workers.answering.online cimport is_about_keys
from workers.answering.reverse cimport (
    COMPLETE, GENERATED_ROOM, INVALID, PARTIAL, find_generated, put_pointer, read_address,
)
from workers.answering.routing cimport ALL_DOWN, NO_ADDRESS, ROUTED, put_routed
from workers.answering.signatures cimport put_all_signatures, sign_answer
from workers.answering.signed_zones cimport look_up_in_zone
from workers.answering.view cimport FALL_THROUGH, RETURN_ALL
from workers.wire.reply cimport ANSWER, put_records, reply_offset


cdef Outcome answer_locally(Context* context, Exchange* exchange) noexcept nogil:
    """Answer for the exchange's subject from the name table, or return NOT_LOCAL to leave it to the later stages.

    Names in a zone are visible to every client. Names outside every zone are visible only to trusted clients.
    """
    cdef Lookup found
    cdef Outcome outcome = ANSWERED
    cdef int stage = STAGE_ZONE, matched = -1, depth = exchange.subject.depth
    look_up_in_zone(context.generation, exchange.subject, exchange.query.qtype, wants_signatures(exchange), &found)
    cdef bint in_zone = found.zone_depth >= 0, first = exchange.aliases == 0
    cdef bint visible = in_zone or exchange.trusted
    exchange.exists = False
    if first:
        exchange.reason.zone_depth, exchange.reason.signing = found.zone_depth, found.signing.mode
    if found.signs == ONLINE:
        exchange.reply.edns_flags = exchange.query.edns_flags & codes.EDNS_FLAG_CO  # RFC 9824 section 5.1

    # Without its keys, a zone's answers would be bogus, and resolvers would cache that.
    if found.signs == KEYLESS or in_zone and is_unavailable(&found):
        if first:
            exchange.reply.rcode, exchange.reply.extended_error = codes.RCODE_SERVFAIL, codes.EXTENDED_NOT_READY
    elif found.signing.mode == ONLINE and answer_about_signing(context, exchange, &found):
        stage = STAGE_LOCAL
    elif is_past_border(&found):
        matched = found.border.depth
        if not (found.border.node.roles & CUT and matched > found.apex.depth):
            stage, outcome = STAGE_LOCAL, redirect(context, exchange, &found)
        elif may_recurse(context, exchange) and exchange.query.flags & codes.FLAG_RD:
            return NOT_LOCAL  # a stub resolver could do nothing with a referral
        else:
            stage = STAGE_DELEGATED
            refer(context, exchange, &found)
    elif found.pattern_apex >= 0 and not holds_type(&found, depth, exchange.query.qtype):
        stage = STAGE_PATTERN
        answer_from_pattern(context, exchange, &found)
    elif found.generator_depths and visible and answer_generated(context, exchange, &found):
        stage = STAGE_PATTERN
    elif found.holder.depth >= 0 and visible:
        if context.generation.forwards_other_types and not in_zone:
            exchange.exists = not find_rrset(&found.holder.node, found.roles, exchange.query.qtype).count
            if exchange.exists:
                return NOT_LOCAL
        matched, outcome = found.holder.depth, answer_from_holder(context, exchange, &found)
        stage = STAGE_LOCAL if exchange.reason.route_number < 0 else STAGE_ROUTE
    elif not in_zone or found.apex.node.roles & OPEN_ZONE and found.signing.mode != ONLINE:
        exchange.exists = found.exists and not in_zone
        return NOT_LOCAL
    elif found.exists:  # an empty non-terminal: NXDOMAIN would deny the names below it (RFC 8020)
        put_denial(context, exchange, &found)
    else:
        exchange.reply.rcode = codes.RCODE_NXDOMAIN  # also at the end of a chain (RFC 6604)
        put_denial(context, exchange, &found)

    if first and outcome != NOT_LOCAL:
        exchange.reason.stage = stage
        exchange.reason.matched_depth = matched
        exchange.reason.covers_subdomains = 0 <= matched < depth and matched != found.border.depth
        if stage != STAGE_DELEGATED:
            exchange.reply.flags |= codes.FLAG_AA
    return outcome


cdef inline bint is_unavailable(const Lookup* found) noexcept nogil:
    """Return whether the zone fails every query. One that falls through fails only in place of a denial."""
    return found.pattern_apex < 0 and found.apex.node.roles & (UNAVAILABLE | OPEN_ZONE) == UNAVAILABLE


cdef inline bint answer_about_signing(Context* context, Exchange* exchange, const Lookup* found) noexcept nogil:
    """Answer the queries that only a zone that is signed online has an answer for. Returns False for all others."""
    cdef int qtype = exchange.query.qtype
    cdef size_t start = reply_offset(&exchange.reply)
    cdef Records records
    if qtype == codes.TYPE_NXNAME:  # RFC 9824 section 3.5
        exchange.reply.rcode, exchange.reply.extended_error = codes.RCODE_FORMERR, codes.EXTENDED_INVALID_TYPE
        return True
    if not (exchange.subject.depth == found.zone_depth and is_about_keys(qtype)):
        return False
    records = find_rrset(&found.signing.node, OWN, qtype)
    put_records(&exchange.reply, ANSWER, exchange.subject_offset, &records)
    sign_answer(context, exchange, found, start, NULL)
    return True


cdef bint is_local(const Context* context, const Name* name, int qtype) noexcept nogil:
    """Return whether local data has the name for a trusted client. A zone's denial of a name does not count."""
    cdef uint8_t room[GENERATED_ROOM]
    cdef Records records
    cdef Lookup found
    look_up_name(&context.generation.names, name, qtype, &found)
    if is_past_border(&found):
        return not (found.border.node.roles & CUT and found.border.depth > found.apex.depth)
    if found.pattern_apex >= 0:
        return True
    if found.holder.depth >= 0 and context.generation.forwards_other_types and found.apex.depth < 0:
        return find_rrset(&found.holder.node, found.roles, qtype).count > 0
    if found.holder.depth >= 0 or not found.generator_depths:
        return found.holder.depth >= 0
    return find_generated(context.generation, name, found.generator_depths, &records, room) == COMPLETE


cdef inline Outcome answer_from_holder(Context* context, Exchange* exchange, const Lookup* found) noexcept nogil:
    """Answer from the name's own node, or from the wildcard that covers it."""
    cdef int qtype = exchange.query.qtype, routed = -1
    cdef Records records = find_rrset(&found.holder.node, found.roles, qtype)
    cdef size_t start = reply_offset(&exchange.reply)
    if not records.count and context.generation.has_alias_pops:
        records = find_rrset(&found.holder.node, found.roles, ROUTE)
    if not records.count or found.signs == ONLINE and qtype in (codes.TYPE_NSEC, codes.TYPE_RRSIG):
        put_denial(context, exchange, found)
        return ANSWERED
    if records.type == ROUTE:
        routed = put_routed(context, exchange, &records, context.generation.when_all_down == RETURN_ALL)
    elif records.type == codes.TYPE_A or records.type == codes.TYPE_AAAA:
        routed = put_own_addresses(context, exchange, found, &records)
    if routed == ROUTED:
        pass
    elif routed == ALL_DOWN:
        return answer_all_down(context, exchange, found)
    elif routed == NO_ADDRESS:
        put_denial(context, exchange, found)
        return ANSWERED
    elif records.type == codes.TYPE_CNAME and qtype != codes.TYPE_CNAME and qtype != codes.TYPE_ANY:
        return follow(context, exchange, records.ttl, records.data, records.size, found)
    elif qtype == codes.TYPE_RRSIG:
        put_all_signatures(exchange, found)
    else:
        if records.type == codes.TYPE_PTR and context.generation.has_one_pointer:
            keep_first_pointer(found, &records)
        put_records(&exchange.reply, ANSWER, exchange.subject_offset, &records)
        if records.type == codes.TYPE_SOA:
            set_serial(context, exchange, found)
    if found.signs:
        sign_answer(context, exchange, found, start, &found.holder)
    return ANSWERED


cdef inline int put_own_addresses(
    Context* context, Exchange* exchange, const Lookup* found, const Records* records
) noexcept nogil:
    """Write the addresses of a host or of a zone, and return what `put_routed` would.

    A signed file's are all given, since its signature covers all. Drained ones are not needed while the name has
    others of the other family.
    """
    cdef int most = context.generation.max_answers if found.roles & (HOST | HOSTS_BELOW) else 0
    cdef bint returns_all = context.generation.when_all_down == RETURN_ALL
    cdef Records others
    if put_addresses(context, exchange, records, EVERY if found.signing.mode == FROM_FILE else HEALTHY, most):
        return ROUTED
    if has_admitted(context, records, UNDRAINED):
        return ROUTED if returns_all and put_addresses(context, exchange, records, UNDRAINED, most) else ALL_DOWN
    others = find_rrset(&found.holder.node, found.roles, codes.TYPE_A + codes.TYPE_AAAA - records.type)
    if has_admitted(context, &others, UNDRAINED):
        return NO_ADDRESS
    return ROUTED if returns_all and put_addresses(context, exchange, records, EVERY, most) else ALL_DOWN


cdef void keep_first_pointer(const Lookup* found, Records* records) noexcept nogil:
    """Cut the PTR records down to the first, if they are made from hosts and no secondary has them."""
    cdef Cursor cursor = cursor_over(records.data, records.size)
    if found.apex.depth < 0 and found.pattern_apex < 0:
        if find_rrset(&found.holder.node, HOST, codes.TYPE_PTR).data == records.data:
            records.count, records.size = 1, min(<uint32_t>take_u16(&cursor) + 2, records.size)


cdef Outcome answer_all_down(Context* context, Exchange* exchange, const Lookup* found) noexcept nogil:
    """A zone that is signed online never falls through, since an answer from a later stage would be bogus."""
    if context.generation.when_all_down == FALL_THROUGH and found.signing.mode != ONLINE:
        return NOT_LOCAL
    put_denial(context, exchange, found)
    return ANSWERED


cdef void answer_from_pattern(Context* context, Exchange* exchange, Lookup* found) noexcept nogil:
    """Answer for a name in a reverse zone: with a generated PTR, the apex's NS or SOA, or a negative answer."""
    cdef uint8_t address[16]
    cdef int qtype = exchange.query.qtype, form = read_address(exchange.subject, found, address)
    cdef bint at_apex = exchange.subject.depth == found.zone_depth
    cdef size_t start = reply_offset(&exchange.reply)
    exchange.reason.prefix_length = found.pattern.length
    if form == COMPLETE and (qtype == codes.TYPE_PTR or qtype == codes.TYPE_ANY):
        put_pointer(context, exchange, found, address)
    elif at_apex and qtype == codes.TYPE_NS:
        put_records(&exchange.reply, ANSWER, exchange.subject_offset, &context.generation.ns)
    elif at_apex and (qtype == codes.TYPE_SOA or qtype == codes.TYPE_ANY):
        put_records(&exchange.reply, ANSWER, exchange.subject_offset, &context.generation.soa)
        set_serial(context, exchange, found)
    else:
        if form == INVALID and not found.exists:
            exchange.reply.rcode = codes.RCODE_NXDOMAIN
        found.generated_type = codes.TYPE_PTR if form == COMPLETE else 0
        put_denial(context, exchange, found)
        return
    if found.signs:
        sign_answer(context, exchange, found, start, NULL)


cdef bint answer_generated(Context* context, Exchange* exchange, Lookup* found) noexcept nogil:
    """Answer a forward query for a name that a reverse zone's pattern generates.

    Returns False if no pattern generates the name, or if the name has records of its own.
    """
    cdef uint8_t room[GENERATED_ROOM]
    cdef Records records
    if found.holder.depth == exchange.subject.depth:
        return False
    cdef int form = find_generated(context.generation, exchange.subject, found.generator_depths, &records, room)
    found.exists |= form == PARTIAL
    if form != COMPLETE:
        return False
    cdef size_t start = reply_offset(&exchange.reply)
    if exchange.query.qtype == records.type or exchange.query.qtype == codes.TYPE_ANY:
        put_records(&exchange.reply, ANSWER, exchange.subject_offset, &records)
        if found.signs:
            sign_answer(context, exchange, found, start, NULL)
    else:
        found.generated_type = records.type
        put_denial(context, exchange, found)
    return True
