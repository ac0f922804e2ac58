"""Writing a reply."""

from libc.stdint cimport uint8_t, uint16_t

from shm.cursor cimport Cursor, cursor_over, take_u16
from shm.name cimport suffix_start
from shm.records cimport Records
from workers.wire cimport codes
from workers.wire.query cimport Query
from workers.wire.writer cimport Writer, put, put_u8, put_u16, writer_into


cdef size_t write_reply(const Query* query, Reply* reply, uint8_t* buffer, size_t limit) noexcept nogil:
    """Returns the size. A reply over `limit` loses all its records and gets TC; what is left always fits 512 bytes."""
    cdef Writer writer = writer_into(buffer, limit)
    reply.truncated = False
    put_message(&writer, query, reply)
    if writer.full:
        reply.truncated = True
        reply.answer.count = reply.soa.count = 0
        writer = writer_into(buffer, limit)
        put_message(&writer, query, reply)
    return limit - writer.left


cdef inline void put_message(Writer* writer, const Query* query, const Reply* reply) noexcept nogil:
    cdef uint16_t flags = codes.FLAG_QR | query.flags & (codes.OPCODE_MASK | codes.FLAG_RD | codes.FLAG_CD)
    if reply.authoritative:
        flags |= codes.FLAG_AA
    if reply.truncated:
        flags |= codes.FLAG_TC
    put_u16(writer, query.id)
    put_u16(writer, flags | reply.rcode & 0xF)
    put_u16(writer, query.question_size != 0)
    put_u16(writer, reply.answer.count)
    put_u16(writer, reply.soa.count)
    put_u16(writer, query.edns)
    put(writer, query.question, query.question_size)
    if reply.answer.count:
        put_rotated(writer, &reply.answer, reply.first_record)
    if reply.soa.count:
        put_soa(writer, &reply.soa, codes.HEADER_SIZE + suffix_start(&query.name, reply.soa_depth))
    if query.edns:
        put_opt(writer, query, reply)


cdef inline void put_rotated(Writer* writer, const Records* records, unsigned first) noexcept nogil:
    cdef size_t split = first % records.count * (records.size // records.count) if first else 0
    put(writer, records.wire + split, records.size - split)
    put(writer, records.wire, split)


cdef inline void put_soa(Writer* writer, const Records* soa, uint16_t owner_offset) noexcept nogil:
    cdef Cursor record = cursor_over(soa.wire, soa.size)
    take_u16(&record)  # the owner as stored
    put_u16(writer, codes.POINTER | owner_offset)
    put(writer, record.at, record.left)


cdef inline void put_opt(Writer* writer, const Query* query, const Reply* reply) noexcept nogil:
    put_u8(writer, 0)
    put_u16(writer, codes.TYPE_OPT)
    put_u16(writer, codes.EDNS_UDP_SIZE)
    put_u8(writer, reply.rcode >> 4)
    put_u8(writer, 0)  # the version
    put_u16(writer, query.edns_flags & codes.EDNS_FLAG_DO)
    if reply.extended_error == codes.NO_EXTENDED_ERROR:
        put_u16(writer, 0)
        return
    put_u16(writer, 6)
    put_u16(writer, codes.OPTION_EXTENDED_ERROR)
    put_u16(writer, 2)
    put_u16(writer, reply.extended_error)
