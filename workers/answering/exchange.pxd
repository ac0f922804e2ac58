from libc.stdint cimport uint8_t, uint32_t, uint64_t

from shm.name cimport Name, suffix_start
from shm.native cimport uint128_t
from workers.answering.view cimport Generation
from workers.wire.query cimport Query
from workers.wire.reply cimport Reply


cdef enum:
    MAX_ALIASES = 16  # CNAMEs in one answer
    TURNS = 1024


# How an answer came about. Counters read the stage; `explain` reads all of it.
cdef struct Reason:
    int stage
    int matched_depth  # the suffix of the question that matched; -1 for none
    bint covers_subdomains  # the match was a wildcard or a suffix rule
    int zone_depth  # -1 outside every zone
    int list_number  # -1 for none
    int pattern_number  # in that list; -1 for none


cdef enum Stage:
    STAGE_DROPPED
    STAGE_INVALID
    STAGE_UNSUPPORTED  # a class other than IN, or a transfer
    STAGE_LOCAL
    STAGE_ZONE
    STAGE_DELEGATED
    STAGE_UNTRUSTED
    STAGE_BLOCKED
    STAGE_UNKNOWN
    STAGE_DEFERRED  # only a patient engine can go on


# What an engine brings to every query.
cdef struct Context:
    const Generation* generation
    bint patient  # it runs on a Python thread, and may call Python
    uint64_t* down  # the slots of shm.down_set
    uint64_t random
    uint32_t turns[TURNS]


# One query on its way through the engine.
cdef struct Exchange:
    # Given by the transport.
    const uint8_t* packet
    size_t packet_size
    uint128_t client  # IPv4 is mapped into IPv6
    bint stream
    uint8_t* buffer  # with room for MAX_MESSAGE bytes on a stream, else for EDNS_UDP_SIZE
    # Given back: the size of the reply in `buffer`, or 0 for none.
    size_t reply_size
    Reason reason
    # The engine's own.
    int parse_result
    bint trusted
    Name* subject  # the question's name, and then the target of the last CNAME
    size_t subject_offset  # where it stands in the reply
    int aliases
    Reply reply
    Query query
    uint64_t visited[MAX_ALIASES]  # the CNAMEs' owners, by their digests
    Name target


cdef inline size_t suffix_offset(const Exchange* exchange, int depth) noexcept nogil:
    """Where a suffix of the subject stands in the reply."""
    return exchange.subject_offset + suffix_start(exchange.subject, depth)
