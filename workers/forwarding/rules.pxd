from libc.stdint cimport uint64_t

from shm.primitives.cursor cimport Cursor
from workers.forwarding.answers cimport ReplyRules
from workers.forwarding.upstream cimport UpstreamState


cdef enum:
    MAX_SERVERS = 16


# The upstreams of one forwarding rule or group of clients, the general upstreams, or the bootstrap servers.
cdef struct ServerSet:
    uint64_t id
    UpstreamState* upstreams[MAX_SERVERS]
    int count
    int fetches  # how many are using it
    uint64_t timeout  # in nanoseconds
    ReplyRules reply_rules


cdef class Rules:
    cdef ServerSet* sets  # sorted by id, and then the bootstrap servers
    cdef int set_count
    cdef ServerSet* bootstrap  # NULL if there are none
    cdef ReplyRules reply_rules
    cdef UpstreamState** states
    cdef int state_count
    cdef Rules earlier  # those that these replaced, until they are retired
    cdef readonly list upstreams

    cdef int add_set(self, uint64_t set_id, numbers, settings) except -1
    cdef ServerSet* servers_for(self, Cursor miss) noexcept nogil
    cdef UpstreamState* probed_by(self, Cursor miss) noexcept nogil
