"""The stage that answers from local names and zones."""

from libc.stdint cimport uint8_t, uint32_t

from shm cimport codes
from shm.cursor cimport Cursor, cursor_over, take, take_u16
from shm.name cimport MAX_NAME, Name, depth_bit, hash_name, read_name, suffix_start
from shm.name_table cimport (
    CUT, HOST, HOSTS_BELOW, OPEN_ZONE, OWN, REDIRECT, STAR, ZONE, Node, Table, find_node, find_rrset,
)
from shm.records cimport Records
from shm.writer cimport Writer, put, put_u16, writer_into
from workers.answering.addresses cimport put_addresses
from workers.answering.exchange cimport (
    MAX_ALIASES, STAGE_DELEGATED, STAGE_LOCAL, STAGE_ZONE, Context, Exchange, suffix_offset,
)
from workers.answering.view cimport FALL_THROUGH, RETURN_ALL
from workers.wire.reply cimport (
    ADDITIONAL, ANSWER, AUTHORITY, Reply, put_negative_soa, put_record, put_records, reply_offset,
)


cdef struct Place:
    Node node
    int depth  # -1 for none


cdef struct Surroundings:
    bint exists  # the name has a node, if only because of names below it
    Place holder  # the name's own node, or else that of the wildcard that covers it
    uint8_t roles  # of the holder's RRsets that speak for the name
    Place apex  # of the closest zone
    Place border  # the delegation or DNAME nearest that apex


cdef Outcome answer_locally(Context* context, Exchange* exchange) noexcept nogil:
    cdef Surroundings found
    cdef Outcome outcome = ANSWERED
    cdef int stage = STAGE_ZONE, matched = -1
    survey(&context.generation.names, exchange.subject, exchange.query.qtype, &found)
    cdef bint in_zone = found.apex.depth >= 0, first = exchange.aliases == 0
    cdef int depth = exchange.subject.depth
    if first:
        exchange.reason.zone_depth = found.apex.depth

    if found.border.depth >= 0 and not is_laid_over(&found):
        matched = found.border.depth
        if found.border.node.roles & CUT and matched > found.apex.depth:
            stage = STAGE_DELEGATED
            refer(context, exchange, &found.border)
        else:
            stage, outcome = STAGE_LOCAL, redirect(context, exchange, &found.border)
    elif found.holder.depth >= 0 and (in_zone or exchange.trusted):
        stage, matched = STAGE_LOCAL, found.holder.depth
        outcome = answer_from_holder(context, exchange, &found)
    elif not in_zone or found.apex.node.roles & OPEN_ZONE:
        return NOT_LOCAL
    elif found.exists:  # an empty non-terminal: NXDOMAIN would deny the names below it (RFC 8020)
        deny(context, exchange, &found)
    elif context.generation.lacks_names:  # resolvers would cache NXDOMAIN, and not try another server
        exchange.reply.rcode, exchange.reply.extended_error = codes.RCODE_SERVFAIL, codes.EXTENDED_NOT_READY
    else:
        exchange.reply.rcode = codes.RCODE_NXDOMAIN  # also at the end of a chain (RFC 6604)
        deny(context, exchange, &found)

    if first and outcome != NOT_LOCAL:
        exchange.reason.stage = stage
        exchange.reason.matched_depth = matched
        exchange.reason.covers_subdomains = 0 <= matched < depth and matched != found.border.depth
        if stage != STAGE_DELEGATED:
            exchange.reply.flags |= codes.FLAG_AA
    return outcome


cdef inline void survey(const Table* table, const Name* name, int qtype, Surroundings* found) noexcept nogil:
    """Walk from the name towards the root."""
    cdef Place here
    cdef uint8_t speaking = OWN | HOST, bordering = 0 if qtype == codes.TYPE_DS else CUT
    cdef bint enclosed = False
    cdef int depth
    found.exists = False
    found.holder.depth = found.apex.depth = found.border.depth = -1
    for depth in range(name.depth, -1, -1):
        here.depth = depth
        if here.depth < name.depth:
            if not table.ancestor_depths & depth_bit(here.depth):
                continue
            speaking, bordering = HOSTS_BELOW if enclosed else HOSTS_BELOW | STAR, CUT | REDIRECT
        if not find_node(table, name, here.depth, &here.node):
            continue
        enclosed = True
        found.exists |= here.depth == name.depth
        if found.holder.depth < 0 and here.node.roles & speaking:
            found.holder, found.roles = here, here.node.roles & speaking
        if found.apex.depth < 0:
            if here.node.roles & (ZONE | OPEN_ZONE):
                found.apex = here
                bordering &= REDIRECT  # the delegation to this zone belongs to its parent
            if here.node.roles & bordering:
                found.border = here
        if found.holder.depth >= 0 and found.apex.depth >= 0:
            break


cdef inline bint is_laid_over(const Surroundings* found) noexcept nogil:
    """Whether a host or a route takes the name back from a delegation or a DNAME."""
    return found.holder.depth >= found.border.depth and found.roles & (HOST | HOSTS_BELOW)


cdef inline Outcome answer_from_holder(Context* context, Exchange* exchange, const Surroundings* found) noexcept nogil:
    cdef int qtype = exchange.query.qtype
    cdef Records records = find_rrset(&found.holder.node, found.roles, qtype)
    if not records.count:
        deny(context, exchange, found)
    elif records.type == codes.TYPE_A or records.type == codes.TYPE_AAAA:
        if put_addresses(context, exchange, &records, False):
            pass
        elif context.generation.when_all_down == RETURN_ALL:
            put_addresses(context, exchange, &records, True)
        elif context.generation.when_all_down == FALL_THROUGH:
            return NOT_LOCAL
        else:
            deny(context, exchange, found)
    elif records.type == codes.TYPE_CNAME and qtype != codes.TYPE_CNAME and qtype != codes.TYPE_ANY:
        return follow(context, exchange, records.ttl, records.data, records.size)
    else:
        put_records(&exchange.reply, ANSWER, exchange.subject_offset, &records)
    return ANSWERED


cdef inline void deny(const Context* context, Exchange* exchange, const Surroundings* found) noexcept nogil:
    cdef Records soa = context.generation.host_soa
    cdef int depth = exchange.subject.depth
    if found.apex.depth >= 0:
        soa, depth = find_rrset(&found.apex.node, ZONE | OPEN_ZONE, codes.TYPE_SOA), found.apex.depth
    put_negative_soa(&exchange.reply, suffix_offset(exchange, depth), &soa)


cdef Outcome follow(
    const Context* context, Exchange* exchange, uint32_t ttl, const uint8_t* record, size_t size
) noexcept nogil:
    """Write a CNAME. A chain that loops or is too long ends where it is, for the client to make of it what it can."""
    cdef Reply* reply = &exchange.reply
    cdef Name* target = &exchange.target
    cdef int number
    put_record(reply, ANSWER, exchange.subject_offset, codes.TYPE_CNAME, ttl, record, size)
    exchange.visited[exchange.aliases] = exchange.subject.digests[exchange.subject.depth].mark
    exchange.aliases += 1
    if reply.writer.full or exchange.aliases == MAX_ALIASES or size < 2 or not read_name(record + 2, size - 2, target):
        return ANSWERED
    hash_name(target, &context.generation.key, context.generation.suffix_depths)
    for number in range(exchange.aliases):
        if exchange.visited[number] == target.digests[target.depth].mark:
            return ANSWERED
    exchange.subject, exchange.subject_offset = target, reply_offset(reply) - (size - 2)
    return ALIASED


cdef Outcome redirect(const Context* context, Exchange* exchange, const Place* border) noexcept nogil:
    """A DNAME, and the CNAME that it implies (RFC 6672)."""
    cdef Records dname = find_rrset(&border.node, REDIRECT, codes.TYPE_DNAME)
    cdef uint8_t record[2 + MAX_NAME]
    cdef Writer writer = writer_into(record, sizeof(record))
    cdef size_t kept = suffix_start(exchange.subject, border.depth)
    if not dname.count or dname.size < 2:
        return ANSWERED
    put_records(&exchange.reply, ANSWER, suffix_offset(exchange, border.depth), &dname)
    put_u16(&writer, kept + dname.size - 2)
    put(&writer, exchange.subject.wire, kept)
    put(&writer, dname.data + 2, dname.size - 2)
    if writer.full:
        exchange.reply.rcode = codes.RCODE_YXDOMAIN
        return ANSWERED
    cdef Outcome outcome = follow(context, exchange, dname.ttl, record, kept + dname.size)
    return ANSWERED if exchange.query.qtype == codes.TYPE_CNAME else outcome


cdef void refer(const Context* context, Exchange* exchange, const Place* cut) noexcept nogil:
    """The delegation's NS records, and the addresses that our zones have for their names."""
    cdef Records servers = find_rrset(&cut.node, CUT, codes.TYPE_NS)
    cdef Cursor cursor = cursor_over(servers.data, servers.size if servers.count else 0)
    cdef size_t offset = reply_offset(&exchange.reply), size
    cdef const uint8_t* wire
    cdef Name server
    cdef Surroundings found
    put_records(&exchange.reply, AUTHORITY, suffix_offset(exchange, cut.depth), &servers)
    while cursor.left:
        size = take_u16(&cursor)
        wire = take(&cursor, size)
        offset += 12  # past the record's head
        if cursor.failed or offset > codes.MAX_POINTER_OFFSET or not read_name(wire, size, &server):
            break
        hash_name(&server, &context.generation.key, context.generation.suffix_depths)
        survey(&context.generation.names, &server, codes.TYPE_A, &found)
        if found.holder.depth >= 0 and found.apex.depth >= 0:
            put_glue(&exchange.reply, offset, &found, codes.TYPE_A)
            put_glue(&exchange.reply, offset, &found, codes.TYPE_AAAA)
        offset += size


cdef inline void put_glue(Reply* reply, size_t owner, const Surroundings* found, int rtype) noexcept nogil:
    cdef Records records = find_rrset(&found.holder.node, found.roles, rtype)
    if records.count and records.type == rtype:
        put_records(reply, ADDITIONAL, owner, &records)
