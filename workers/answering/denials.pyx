"""Writes the negative answers of local data: the SOA, and in a signed zone the proof."""

from libc.stdint cimport uint64_t

from shm.names.table cimport OPEN_ZONE, OWN, UNAVAILABLE, ZONE, ZONE_ID, find_rrset
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take_u16, take_u64
from shm.primitives.records cimport Records
from shm.primitives.writer cimport Writer, put_u32, writer_into
from workers.answering.compact_denial cimport put_delegation_nsec, put_own_nsec
from workers.answering.exchange cimport Context, Exchange, suffix_offset
from workers.answering.lookup cimport FROM_FILE, ONLINE, Lookup, Written
from workers.answering.proofs cimport prove_denial, prove_unsigned
from workers.answering.signatures cimport put_signatures
from workers.answering.view cimport serial_of
from workers.wire.reply cimport ANSWER, AUTHORITY, negative_ttl, put_negative_soa, reply_offset


cdef void put_denial(Context* context, Exchange* exchange, const Lookup* found) noexcept nogil:
    """Write the SOA of a negative answer: that of the closest zone, or the default SOA outside every zone.

    Where NSEC records are made up, every name has one, so a query for that type is answered with it.
    """
    cdef Records soa = soa_of(context, found)
    cdef size_t start = reply_offset(&exchange.reply)
    cdef int depth = found.zone_depth
    if depth < 0:
        put_negative_soa(&exchange.reply, exchange.subject_offset, &soa)
        return
    if may_be_untrue(context, exchange, found):  # resolvers would cache a denial without retrying
        exchange.reply.rcode, exchange.reply.extended_error = codes.RCODE_SERVFAIL, codes.EXTENDED_NOT_READY
        return
    if found.signs == ONLINE and exchange.query.qtype in (codes.TYPE_NSEC, codes.TYPE_RRSIG):
        put_own_nsec(context, exchange, found, ANSWER, negative_ttl(&soa))
        return
    put_negative_soa(&exchange.reply, suffix_offset(exchange, depth), &soa)
    if soa.count:
        set_serial(context, exchange, found)
    if found.signs:
        put_signatures(context, exchange, found, Written(AUTHORITY, start, exchange.subject, depth, &found.apex, OWN))
    if found.signs == FROM_FILE:
        prove_denial(context, exchange, found)
    elif found.signs == ONLINE:
        put_own_nsec(context, exchange, found, AUTHORITY, negative_ttl(&soa))


cdef inline bint may_be_untrue(const Context* context, const Exchange* exchange, const Lookup* found) noexcept nogil:
    """Return whether a source that has not been read could add what a zone is about to deny."""
    cdef uint64_t types = context.generation.unread_types
    cdef int qtype = exchange.query.qtype
    if found.pattern_apex >= 0 or found.signing.mode == FROM_FILE:
        return False
    if found.apex.node.roles & UNAVAILABLE:
        return True
    # An NSEC record denies every type that it does not list (RFC 8198).
    if exchange.reply.rcode == codes.RCODE_NXDOMAIN or qtype == codes.TYPE_ANY or found.signs == ONLINE:
        return types != 0
    return types >> (qtype if qtype < 64 else 0) & 1


cdef void deny_delegation_signer(Context* context, Exchange* exchange, const Lookup* found) noexcept nogil:
    """Prove that a signed zone's delegation has no DS."""
    cdef Records soa = soa_of(context, found)
    if found.signs == FROM_FILE:
        prove_unsigned(context, exchange, found)
    else:
        put_delegation_nsec(context, exchange, found, negative_ttl(&soa))


cdef inline Records soa_of(const Context* context, const Lookup* found) noexcept nogil:
    if found.apex.depth < 0 or found.apex.depth != found.zone_depth:
        return context.generation.soa
    return find_rrset(&found.apex.node, ZONE | OPEN_ZONE, codes.TYPE_SOA)


cdef void set_serial(const Context* context, Exchange* exchange, const Lookup* found) noexcept nogil:
    """Put the zone's current serial into the SOA that was just written. Four more 32-bit fields follow the serial."""
    cdef uint64_t zone = found.signing.zone if found.signing.mode else found.pattern.zone
    cdef Records records
    cdef Cursor cursor
    cdef Writer writer
    if found.zone_depth < 0:
        return
    if found.apex.depth == found.zone_depth:
        records = find_rrset(&found.apex.node, ZONE | OPEN_ZONE, ZONE_ID)
        cursor = cursor_over(records.data, records.size if records.count else 0)
        take_u16(&cursor)
        zone = take_u64(&cursor)
    if not exchange.reply.writer.full:
        writer = writer_into(exchange.reply.writer.at - 20, 4)
        put_u32(&writer, serial_of(context.generation, zone))
