from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from shm.board.cache cimport Answer
from shm.primitives.address_set cimport AddressSet
from shm.primitives.cursor cimport Cursor


# Why an upstream's reply gave no answer.
cpdef enum Fault:
    NO_FAULT = 0
    UNRELATED = 1  # not a reply to this query at all, so the wait goes on
    TRUNCATED = 2
    NO_EDNS = 3
    REFUSAL = 4  # SERVFAIL, REFUSED and the like, or a referral
    MALFORMED = 5


cdef enum:
    MISS_HEAD = 17  # the bytes of a miss before its question: the cache key, the server set's id, and the key's flags
    MAX_MISS = 276  # that, the longest name, a type and a class
    MAX_QUERY = 282  # a header, the longest question and an OPT record


# What is done to the records of a reply.
cdef struct ReplyRules:
    uint32_t min_ttl
    uint32_t max_ttl
    uint32_t stale  # for how many seconds an answer may still be served after it has expired
    AddressSet private  # dropped from a PROTECTED answer
    AddressSet nxdomain  # an answer with one of these becomes NXDOMAIN


# A `miss` is in the format that workers/answering/engine.pyx describes. The engine wrote it, or `miss_from` checked it.
# `now` is in nanoseconds.
cdef size_t write_query(Cursor miss, uint16_t query_id, bint edns, uint8_t* query) noexcept nogil
cdef Fault check_reply(
    Cursor miss, Cursor message, const ReplyRules* rules, uint64_t now, Answer* answer, int* rcode
) noexcept nogil
cdef void write_failure(Cursor miss, int rcode, uint64_t now, Answer* answer) noexcept nogil
cdef bint make_stale(Answer* answer, uint64_t now) noexcept nogil
cdef bint concerns_firewall(const Answer* answer) noexcept nogil
cdef Cursor miss_from(bytes miss) except *


cdef inline uint64_t key_in(Cursor miss) noexcept nogil:
    cdef uint64_t key
    memcpy(&key, miss.at, 8)
    return key


cdef inline uint64_t set_id_in(Cursor miss) noexcept nogil:
    cdef uint64_t set_id
    memcpy(&set_id, miss.at + 8, 8)
    return set_id


cdef inline bint has_expired(const Answer* answer, uint64_t now) noexcept nogil:
    return now // 1000000 >= answer.stored_at + answer.lifetime * 1000ULL
