"""Builds queries to upstreams, and turns their replies into cache answers (see shm/board/cache.pxd).

An answer is a newly written message that holds only the records that are relevant to the question.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from shm.board.cache cimport (
    FAILURE, FILTERED, MAX_ANSWER, PROTECTED, STALE, WITH_CD, WITH_DO, Answer, answer_from, answer_size,
)
from shm.primitives cimport codes
from shm.primitives.address_set cimport AddressSet, fill_set
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16, take_u32, take_u8
from shm.primitives.name cimport Name, take_name
from shm.primitives.native cimport nanoseconds
from shm.primitives.writer cimport Writer, put, put_u16, put_u32, writer_into
from workers.wire.message cimport (
    Compressor, FlatName, Record, copy_record, expand_name, is_within, put_name, same_name, start_compressing,
    take_record,
)
from workers.wire.record_addresses cimport has_address_of


MISS_HEAD_BYTES = MISS_HEAD


cdef enum:
    MAX_LINKS = 16  # CNAMEs in one chain
    MAX_NEGATIVE_TTL = 3600  # RFC 2308 section 5
    STALE_TTL = 30  # RFC 8767 section 4
    FAILURE_TTL = 1  # RFC 9520 section 3.2
    OPT_ROOM = 80  # bytes left free for the OPT record of the reply to the client


# An answer that is being written.
cdef struct Draft:
    Answer* answer
    Writer writer
    uint16_t qtype
    uint16_t counts[2]
    uint32_t min_ttl
    uint32_t max_ttl
    bint failed
    bint is_bogus  # the chain ends in an address that stands for NXDOMAIN
    int links
    FlatName chain[MAX_LINKS + 1]  # the question's name, and each CNAME's target
    Compressor compressor


cdef size_t write_query(Cursor miss, uint16_t query_id, bint edns, uint8_t* query) noexcept nogil:
    """Write the upstream query for a miss, and return its size, which is at most MAX_QUERY.

    It takes only the question and the DO and CD bits from the client.
    """
    cdef Writer writer = writer_into(query, MAX_QUERY)
    take(&miss, MISS_HEAD - 1)
    cdef uint8_t flags = take_u8(&miss)
    put_u16(&writer, query_id)
    put_u16(&writer, codes.FLAG_RD | codes.FLAG_AD | (codes.FLAG_CD if flags & WITH_CD else 0))
    put_u32(&writer, 1 << 16)
    put_u32(&writer, edns)
    put(&writer, miss.at, miss.left)
    if edns:
        put(&writer, b"\0\0\x29", 3)
        put_u16(&writer, codes.EDNS_UDP_SIZE)
        put_u32(&writer, codes.EDNS_FLAG_DO if flags & WITH_DO else 0)
        put_u16(&writer, 0)
    return writer.at - query


cdef void begin(Draft* draft, Answer* answer, Cursor miss, uint64_t now) noexcept nogil:
    """Start an answer with the miss's key, flags and question. `answer` must have room for MAX_ANSWER bytes."""
    cdef uint8_t* message = <uint8_t*>(answer + 1)
    draft.answer = answer
    answer[0] = Answer(key_in(miss), now // 1000000, 0x7FFFFFFF, 0, 0, 0)
    take(&miss, MISS_HEAD - 1)
    answer.flags = take_u8(&miss)
    expand_name(miss, &miss, &draft.chain[0])
    draft.writer = writer_into(message + codes.HEADER_SIZE, codes.MAX_MESSAGE - codes.HEADER_SIZE - OPT_ROOM)
    draft.qtype, draft.links, draft.failed, draft.is_bogus = take_u16(&miss), 0, False, False
    draft.counts[0] = draft.counts[1] = 0
    start_compressing(&draft.compressor, message)
    put_name(&draft.writer, &draft.compressor, &draft.chain[0])
    put_u16(&draft.writer, draft.qtype)
    put_u16(&draft.writer, codes.CLASS_IN)


cdef void end(Draft* draft, uint16_t flags) noexcept nogil:
    """Finish the answer by writing its message's header."""
    cdef uint8_t* message = <uint8_t*>(draft.answer + 1)
    cdef Writer header = writer_into(message, codes.HEADER_SIZE)
    put_u32(&header, codes.FLAG_QR | flags)
    put_u16(&header, 1)
    put_u16(&header, draft.counts[0])
    put_u16(&header, draft.counts[1])
    put_u16(&header, 0)
    draft.answer.size = draft.writer.at - message


cdef inline void limit_ttl(Draft* draft, Record* record, uint32_t longest) noexcept nogil:
    """Limit the record's TTL by `longest` and by the configured minimum and maximum, and the answer's life by that."""
    record.ttl = 0 if record.ttl >> 31 else min(record.ttl, longest, draft.max_ttl)  # RFC 2181 section 8
    if record.ttl:
        record.ttl = max(record.ttl, draft.min_ttl)
    draft.answer.lifetime = min(draft.answer.lifetime, record.ttl)


cdef void keep(Draft* draft, int section, Cursor message, Record* record, uint32_t longest) noexcept nogil:
    """Copy a record into the answer, with its TTL limited."""
    limit_ttl(draft, record, longest)
    draft.counts[section] += 1
    draft.failed |= not copy_record(message, record, &draft.writer, &draft.compressor)


cdef inline uint16_t signed_type(const Draft* draft, const Record* record) noexcept nogil:
    """Return the type by which a record is selected, or 0 if it is to be left out.

    An RRSIG counts as the type that it covers, and is kept only if the client set DO or asked for RRSIG.
    """
    cdef Cursor rdata = record.rdata
    if record.rclass != codes.CLASS_IN:
        return 0
    if record.type != codes.TYPE_RRSIG or draft.qtype == codes.TYPE_RRSIG:
        return record.type
    return take_u16(&rdata) if draft.answer.flags & WITH_DO else 0


cdef inline bint is_wanted(const Draft* draft, const Record* record) noexcept nogil:
    """Return whether the record, or the one that it signs, has the question's type and is at the end of the chain."""
    cdef uint16_t rtype = signed_type(draft, record)
    if not rtype or rtype == codes.TYPE_OPT or rtype != draft.qtype and draft.qtype != codes.TYPE_ANY:
        return False
    return same_name(&draft.chain[draft.links], &record.owner)


cdef void screen(Draft* draft, const ReplyRules* rules, Cursor message, Cursor section, int count) noexcept nogil:
    """Mark the answer as FILTERED if the chain ends in an address that it must not have.

    It is then cached for no longer than that record would have been.
    """
    cdef bint is_bogus
    cdef Record record
    cdef int _number
    for _number in range(count):
        take_record(message, &section, &record)
        if is_wanted(draft, &record):
            is_bogus = record.type <= codes.TYPE_AAAA and has_address_of(&rules.nxdomain, &record)
            if is_bogus or draft.answer.flags & PROTECTED and has_address_of(&rules.private, &record):
                draft.answer.flags |= FILTERED
                draft.is_bogus |= is_bogus
                limit_ttl(draft, &record, MAX_NEGATIVE_TTL)


cdef bint keep_chain(Draft* draft, const ReplyRules* rules, Cursor message, Cursor section, int count) noexcept nogil:
    """Copy the CNAME chain from the question's name, its DNAMEs, and the records at its end.

    The reply may have them in any order. Returns True if the chain ends in records of the question's type.
    """
    cdef bint follows = draft.qtype not in (codes.TYPE_CNAME, codes.TYPE_ANY, codes.TYPE_RRSIG, codes.TYPE_NSEC)
    cdef bint aliased, found = False
    cdef const FlatName* name
    cdef Cursor cursor, rdata
    cdef Record record
    cdef uint16_t rtype
    cdef int _number
    while not draft.failed:
        name, cursor, aliased = &draft.chain[draft.links], section, False
        for _number in range(count):
            take_record(message, &cursor, &record)
            rtype = signed_type(draft, &record)
            if rtype == codes.TYPE_DNAME and record.owner.size < name.size and is_within(name, &record.owner):
                keep(draft, 0, message, &record, draft.max_ttl)
            elif follows and rtype == codes.TYPE_CNAME and same_name(name, &record.owner):
                if record.type == codes.TYPE_CNAME:
                    rdata = record.rdata
                    if aliased:
                        continue
                    draft.failed |= draft.links == MAX_LINKS or not expand_name(message, &rdata, <FlatName*>name + 1)
                    aliased = True
                keep(draft, 0, message, &record, draft.max_ttl)
        if not aliased:
            break
        draft.links += not draft.failed
    if draft.answer.flags & PROTECTED or rules.nxdomain.count:
        screen(draft, rules, message, section, count)
    for _number in range(0 if draft.is_bogus else count):
        take_record(message, &section, &record)
        if not is_wanted(draft, &record):
            continue
        if draft.answer.flags & FILTERED:
            if record.type == codes.TYPE_RRSIG or has_address_of(&rules.private, &record):  # no signature fits now
                continue
        keep(draft, 0, message, &record, draft.max_ttl)
        found |= record.type == signed_type(draft, &record) or draft.qtype == codes.TYPE_ANY  # not a signature alone
    return found


cdef bint keep_proofs(Draft* draft, Cursor message, Cursor cursor, int count, bint negative) noexcept nogil:
    """Copy a negative answer's SOA, and the NSEC and NSEC3 records if DO is set. Returns True if it copied an SOA."""
    cdef bint found = False
    cdef Record record
    cdef Cursor rdata
    cdef uint16_t rtype
    cdef int _number
    for _number in range(count):
        take_record(message, &cursor, &record)
        rtype, rdata = signed_type(draft, &record), record.rdata
        if rtype == codes.TYPE_SOA and negative and is_within(&draft.chain[draft.links], &record.owner):
            if record.type != codes.TYPE_SOA:
                keep(draft, 1, message, &record, MAX_NEGATIVE_TTL)
            elif not found:
                take(&rdata, rdata.left - 4)
                keep(draft, 1, message, &record, min(take_u32(&rdata), <uint32_t>MAX_NEGATIVE_TTL))
                found = True
        elif (rtype == codes.TYPE_NSEC or rtype == codes.TYPE_NSEC3) and draft.answer.flags & WITH_DO:
            keep(draft, 1, message, &record, draft.max_ttl)
    return found


cdef inline Fault fault_of(int rcode) noexcept nogil:
    """Classify an error. A server that knows no EDNS says FORMERR, or NOTIMP if it is old (RFC 2671 section 5.3)."""
    return NO_EDNS if rcode == codes.RCODE_FORMERR or rcode == codes.RCODE_NOTIMP else REFUSAL


cdef Fault check_reply(
    Cursor miss, Cursor message, const ReplyRules* rules, uint64_t now, Answer* answer, int* rcode
) noexcept nogil:
    """Check an upstream's reply to a miss, and make it into `answer` unless it has a fault.

    The caller has matched the reply's id. `rcode` is set unless the reply is UNRELATED.
    """
    cdef Cursor cursor = message
    cdef Cursor sections[3]
    cdef int counts[3]
    cdef int section, _number
    cdef bint refers = False
    cdef Record record
    cdef Draft draft
    begin(&draft, answer, miss, now)
    draft.min_ttl, draft.max_ttl = rules.min_ttl, rules.max_ttl
    take_u16(&cursor)
    cdef uint16_t flags = take_u16(&cursor)
    cdef int questions = take_u16(&cursor)
    for section in range(3):
        counts[section] = take_u16(&cursor)
    if cursor.failed or flags & (codes.FLAG_QR | codes.OPCODE_MASK) != codes.FLAG_QR:
        return UNRELATED
    rcode[0] = flags & 0xF
    if not questions or not cursor.left:  # without the question, a reply can end the query but never answer it
        if rcode[0] != codes.RCODE_NOERROR and rcode[0] != codes.RCODE_NXDOMAIN:
            return fault_of(rcode[0])
        return TRUNCATED if flags & codes.FLAG_TC else UNRELATED
    if questions != 1 or not expand_name(message, &cursor, &record.owner) or not same_name(&record.owner, draft.chain):
        return UNRELATED
    if take_u16(&cursor) != draft.qtype or take_u16(&cursor) != codes.CLASS_IN:
        return UNRELATED
    if flags & codes.FLAG_TC:
        return TRUNCATED
    for section in range(3):
        sections[section] = cursor
        for _number in range(counts[section]):
            if not take_record(message, &cursor, &record):  # an error may keep the query's counts without its OPT
                return MALFORMED if rcode[0] in (codes.RCODE_NOERROR, codes.RCODE_NXDOMAIN) else fault_of(rcode[0])
            rcode[0] |= record.ttl >> 24 << 4 if record.type == codes.TYPE_OPT else 0
            refers |= section == 1 and record.type == codes.TYPE_NS
    if rcode[0] != codes.RCODE_NOERROR and rcode[0] != codes.RCODE_NXDOMAIN:
        return fault_of(rcode[0])

    cdef bint found = keep_chain(&draft, rules, message, sections[0], counts[0])
    cdef bint negative = not found or rcode[0] == codes.RCODE_NXDOMAIN
    if answer.flags & FILTERED:
        flags &= ~codes.FLAG_AD
    elif not keep_proofs(&draft, message, sections[1], counts[1], negative) and negative:
        if refers and not (rcode[0] or draft.counts[0] or flags & codes.FLAG_AA):
            return REFUSAL
        answer.lifetime = 0  # a negative answer without an SOA is not cached (RFC 2308 section 5)
    if draft.failed or draft.writer.full:
        return MALFORMED
    answer.usable = answer.lifetime + rules.stale
    end(&draft, flags & codes.FLAG_AD | (codes.RCODE_NXDOMAIN if draft.is_bogus else rcode[0]))
    return NO_FAULT


cdef void write_failure(Cursor miss, int rcode, uint64_t now, Answer* answer) noexcept nogil:
    """Write a short-lived answer that records a failed fetch: SERVFAIL, or REFUSED for a loop probe."""
    cdef Draft draft
    begin(&draft, answer, miss, now)
    answer.flags |= FAILURE
    answer.lifetime = FAILURE_TTL
    end(&draft, rcode)


cdef Cursor open_records(const Answer* answer, Cursor* message) noexcept nogil:
    """Point `message` at an answer's DNS message, and return a cursor over its records."""
    cdef Cursor cursor = cursor_over(<const uint8_t*>(answer + 1), answer.size)
    cdef FlatName name
    message[0] = cursor
    take(&cursor, codes.HEADER_SIZE)
    expand_name(message[0], &cursor, &name)
    take(&cursor, 4)
    return cursor


cdef bint make_stale(Answer* answer, uint64_t now) noexcept nogil:
    """Change an expired answer into one to serve stale, with TTLs of STALE_TTL. Returns False if it is too old."""
    cdef Cursor message
    cdef Cursor cursor = open_records(answer, &message)
    cdef uint64_t age = (now // 1000000 - answer.stored_at) // 1000
    cdef Writer ttl
    cdef Record record
    if age >= answer.usable:
        return False
    while take_record(message, &cursor, &record):
        ttl = writer_into(<uint8_t*>record.rdata.at - 6, 4)
        put_u32(&ttl, STALE_TTL)
    answer.stored_at, answer.usable, answer.flags = now // 1000000, answer.usable - age, answer.flags | STALE
    answer.lifetime = min(<uint32_t>STALE_TTL, answer.usable)
    return True


cdef bint concerns_firewall(const Answer* answer) noexcept nogil:
    """Return whether `firewall_records` would find any record in the answer."""
    cdef Cursor message
    cdef Cursor cursor = open_records(answer, &message)
    cdef Record record
    while take_record(message, &cursor, &record):
        if record.type in (codes.TYPE_A, codes.TYPE_AAAA, codes.TYPE_CNAME):
            return True
    return False


cdef Cursor miss_from(bytes miss) except *:
    cdef Cursor whole = cursor_over(miss, len(miss)), cursor = whole
    cdef Name name
    take(&cursor, MISS_HEAD)
    if not take_name(&cursor, &name) or cursor.left != 4:
        raise ValueError("not a miss")
    return whole


cdef bytes as_bytes(const uint8_t* answer):
    return answer[:answer_size(<const Answer*>answer)]


def key_of(bytes miss not None):
    return key_in(miss_from(miss))


def make_query(bytes miss not None, uint16_t query_id, bint edns):
    cdef uint8_t query[MAX_QUERY]
    return query[:write_query(miss_from(miss), query_id, edns, query)]


def read_reply(bytes miss not None, uint16_t query_id, bytes reply not None, min_ttl, max_ttl, stale, private=()):
    """Check an upstream's reply to a miss, and return a cache answer or a Fault. `private` has ranges of addresses."""
    cdef uint8_t room[MAX_ANSWER]
    cdef ReplyRules rules = ReplyRules(min_ttl, max_ttl, stale, AddressSet(NULL, 0), AddressSet(NULL, 0))
    cdef Cursor message = cursor_over(reply, len(reply)), checked = miss_from(miss)
    cdef int rcode
    if reply[:2] != int(query_id).to_bytes(2):
        return UNRELATED
    fill_set(&rules.private, list(private))
    cdef Fault fault = check_reply(checked, message, &rules, nanoseconds(), <Answer*>room, &rcode)
    free(rules.private.ranges)
    return fault if fault else as_bytes(room)


def failure(bytes miss not None):
    cdef uint8_t room[MAX_ANSWER]
    write_failure(miss_from(miss), codes.RCODE_SERVFAIL, nanoseconds(), <Answer*>room)
    return as_bytes(room)


def is_fresh(bytes answer not None):
    return not has_expired(answer_from(answer), nanoseconds())


def as_stale(bytes answer not None):
    """Return a copy of an expired answer to serve stale, or None if it is too old for that."""
    cdef uint8_t copy[MAX_ANSWER]
    memcpy(copy, answer_from(answer), len(answer))
    return as_bytes(copy) if make_stale(<Answer*>copy, nanoseconds()) else None


def firewall_records(bytes answer not None):
    """Return the answer's CNAME and address records, for the firewall.

    Each is a tuple of the owner, the type, the target or address, and the latest monotonic time at which a client's
    copy of the record expires.
    """
    cdef Cursor message
    cdef const Answer* head = answer_from(answer)
    cdef Cursor cursor = open_records(head, &message)
    cdef FlatName target
    cdef Record record
    facts = []
    while take_record(message, &cursor, &record):
        if record.type == codes.TYPE_A or record.type == codes.TYPE_AAAA:
            value = record.rdata.at[:record.rdata.left]
        elif record.type == codes.TYPE_CNAME and expand_name(message, &record.rdata, &target):
            value = target.wire[:target.size].lower()
        else:
            continue
        owner = record.owner.wire[:record.owner.size].lower()
        facts.append((owner, record.type, value, head.stored_at / 1000.0 + record.ttl + 1))
    return facts
