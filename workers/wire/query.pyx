"""Parsing a query. Compression pointers are never followed, and every step consumes input, so time is linear."""

from libc.stdint cimport uint8_t, uint16_t

from shm.cursor cimport Cursor, cursor_over, fail, take, take_u8, take_u16
from shm.name cimport MAX_LABEL, take_name
from shm cimport codes


cdef int parse_query(const uint8_t* packet, size_t size, Query* query) noexcept nogil:
    """Fill in `query` as far as the packet allows. Returns NOERROR, the rcode that rejects it, or UNANSWERABLE."""
    cdef Cursor cursor = cursor_over(packet, size)
    cdef int questions, answers, authorities, additionals
    query.id = take_u16(&cursor)
    query.flags = take_u16(&cursor)
    questions = take_u16(&cursor)
    answers = take_u16(&cursor)
    authorities = take_u16(&cursor)
    additionals = take_u16(&cursor)
    if cursor.failed or query.flags & codes.FLAG_QR:
        return UNANSWERABLE

    # Read on even where the verdict is already known: an error reply must have an OPT if the query had one.
    query.edns = False
    take_questions(&cursor, query, questions)
    take_records(&cursor, query, answers + authorities, False)
    take_records(&cursor, query, additionals, True)

    if query.edns and query.edns_version:
        return codes.RCODE_BADVERS
    if query.flags & codes.OPCODE_MASK:
        return codes.RCODE_NOTIMP
    if cursor.failed or cursor.left or questions != 1 or answers:  # one question: RFC 9619
        return codes.RCODE_FORMERR
    if query.qtype == codes.TYPE_OPT or query.qtype == codes.TYPE_TSIG:
        return codes.RCODE_FORMERR
    if query.qtype == codes.TYPE_TKEY or query.qtype == codes.TYPE_MAILA or query.qtype == codes.TYPE_MAILB:
        return codes.RCODE_NOTIMP
    return codes.RCODE_NOERROR


cdef inline void take_questions(Cursor* cursor, Query* query, int count) noexcept nogil:
    query.question = cursor.at
    query.question_size = 0
    if count == 1:
        take_name(cursor, &query.name)
        query.qtype = take_u16(cursor)
        query.qclass = take_u16(cursor)
        if not cursor.failed:
            query.question_size = cursor.at - query.question
        return
    while count and not cursor.failed:
        skip_name(cursor)
        take(cursor, 4)
        count -= 1


cdef inline void take_records(Cursor* cursor, Query* query, int count, bint additional) noexcept nogil:
    cdef bint at_root
    cdef uint16_t rtype
    while count and not cursor.failed:
        at_root = skip_name(cursor)
        rtype = take_u16(cursor)
        if rtype == codes.TYPE_OPT:
            take_opt(cursor, query, additional and at_root)
        elif rtype == codes.TYPE_TSIG:
            fail(cursor)  # without keys we can sign no reply, and must not seem to have checked the query
        else:
            take(cursor, 6)
            take(cursor, take_u16(cursor))
        count -= 1


cdef inline void take_opt(Cursor* cursor, Query* query, bint in_place) noexcept nogil:
    """RFC 6891 section 6.1. Options are checked for their framing, and otherwise ignored."""
    cdef Cursor options
    cdef uint16_t size
    if query.edns:
        fail(cursor)
        return
    query.edns = True
    query.edns_size = take_u16(cursor)
    take_u8(cursor)  # the extended rcode
    query.edns_version = take_u8(cursor)
    query.edns_flags = take_u16(cursor)
    size = take_u16(cursor)
    options = cursor_over(take(cursor, size), size)
    while options.left and not cursor.failed:
        take_u16(&options)
        take(&options, take_u16(&options))
    if options.failed or not in_place:
        fail(cursor)


cdef inline bint skip_name(Cursor* cursor) noexcept nogil:
    """True if the name was the root."""
    cdef uint8_t length = take_u8(cursor)
    cdef bint root = length == 0
    while length:
        if length >= codes.POINTER >> 8:
            take_u8(cursor)
            break
        if length > MAX_LABEL:
            fail(cursor)
        take(cursor, length)
        length = take_u8(cursor)
    return root
