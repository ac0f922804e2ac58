"""Writes the answers that point to another name or server: CNAME, DNAME and delegation."""

from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcmp

from shm.names.table cimport CUT, REDIRECT, find_rrset
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16
from shm.primitives.name cimport MAX_NAME, Name, hash_name, read_name, suffix_start
from shm.primitives.records cimport Records
from shm.primitives.writer cimport Writer, put, put_u16, writer_into
from workers.answering.exchange cimport ALIASED, ANSWERED, MAX_ALIASES, Context, Exchange, Outcome, suffix_offset
from workers.answering.lookup cimport Lookup, Place, look_up_name
from workers.wire.reply cimport ADDITIONAL, ANSWER, AUTHORITY, Reply, has_room, put_record, put_records, reply_offset


cdef Outcome follow(
    const Context* context, Exchange* exchange, uint32_t ttl, const uint8_t* record, size_t size
) noexcept nogil:
    """Write a CNAME, make its target the exchange's subject, and return ALIASED.

    If the chain loops, is too long or fills the reply, it returns ANSWERED, and the chain ends at this CNAME.
    """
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
    """Write a DNAME and the CNAME that it implies (RFC 6672), and follow that CNAME."""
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
    """Write a referral: the delegation's NS records, and as glue any addresses that our zones have for the servers.

    Only the glue of servers in the delegated domain must fit, so it comes first (RFC 9471 section 3).
    """
    cdef Records servers = find_rrset(&cut.node, CUT, codes.TYPE_NS)
    cdef size_t offset = reply_offset(&exchange.reply)
    put_records(&exchange.reply, AUTHORITY, suffix_offset(exchange, cut.depth), &servers)
    if put_glue(context, exchange, cut, &servers, offset, True):
        put_glue(context, exchange, cut, &servers, offset, False)


cdef bint put_glue(
    const Context* context, Exchange* exchange, const Place* cut, const Records* servers, size_t offset, bint in_domain
) noexcept nogil:
    """Write the addresses of the servers that are in the delegated domain, or else those of the others.

    `offset` is where their NS records begin in the reply. Returns whether there are servers of the other kind.
    """
    cdef Cursor cursor = cursor_over(servers.data, servers.size if servers.count else 0)
    cdef bint has_others = False
    cdef const uint8_t* wire
    cdef size_t size
    cdef Name server
    cdef Lookup found
    while cursor.left:
        size = take_u16(&cursor)
        wire = take(&cursor, size)
        offset += 12  # past the record's head
        if cursor.failed or offset > codes.MAX_POINTER_OFFSET or not read_name(wire, size, &server):
            break
        if shares_suffix(&server, exchange.subject, cut.depth) != in_domain:
            has_others = True
        else:
            hash_name(&server, &context.generation.key, context.generation.suffix_depths)
            look_up_name(&context.generation.names, &server, codes.TYPE_A, &found)
            if found.holder.depth >= 0 and found.apex.depth >= 0:
                put_addresses(exchange, offset, &found, codes.TYPE_A, in_domain)
                put_addresses(exchange, offset, &found, codes.TYPE_AAAA, in_domain)
        offset += size
    return has_others


cdef inline bint shares_suffix(const Name* one, const Name* other, int depth) noexcept nogil:
    if one.depth < depth:
        return False
    cdef int start = suffix_start(one, depth), other_start = suffix_start(other, depth), size = one.size - start
    return size == other.size - other_start and memcmp(one.wire + start, other.wire + other_start, size) == 0


cdef inline void put_addresses(
    Exchange* exchange, size_t owner, const Lookup* found, int rtype, bint must_fit
) noexcept nogil:
    cdef Records records = find_rrset(&found.holder.node, found.roles, rtype)
    if records.count and records.type == rtype and (must_fit or has_room(&exchange.reply, &exchange.query, &records)):
        put_records(&exchange.reply, ADDITIONAL, owner, &records)
