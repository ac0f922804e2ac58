from libc.stdint cimport uint64_t

from shm.primitives.cursor cimport Cursor
from shm.primitives.siphash cimport Digest, HashKey
from workers.forwarding.answers cimport TtlLimits
from workers.forwarding.upstream cimport UpstreamState


cdef enum:
    MAX_SERVERS = 16


# The upstreams of one forwarding rule, the general upstreams, or the bootstrap servers.
cdef struct ServerSet:
    UpstreamState* upstreams[MAX_SERVERS]
    int count
    int fetches  # how many are using it
    uint64_t timeout  # in nanoseconds
    TtlLimits limits


cdef struct Domain:
    Digest digest
    ServerSet* servers  # NULL in a free slot


cdef class Rules:
    cdef ServerSet* sets
    cdef int set_count
    cdef ServerSet* general  # NULL if there is none, as is `bootstrap`
    cdef ServerSet* bootstrap
    cdef Domain* domains  # a hash table with linear probing
    cdef size_t domain_mask
    cdef uint64_t depths  # a mask of the depths of the domains
    cdef HashKey key
    cdef UpstreamState** states
    cdef int state_count
    cdef readonly list upstreams

    cdef int add_set(self, numbers, settings) except -1
    cdef int add_domain(self, bytes wire, ServerSet* servers) except -1
    cdef ServerSet* servers_for(self, Cursor miss) noexcept nogil
    cdef UpstreamState* probed_by(self, Cursor miss) noexcept nogil
