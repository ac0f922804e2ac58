"""Which upstreams are asked for which names."""

import msgspec

from libc.stdint cimport uint8_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcmp

from shm.primitives.cursor cimport Cursor, take
from shm.primitives.name cimport Name, depth_bit, hash_name, key_from_bytes, name_from_bytes, take_name
from workers.forwarding.answers cimport MISS_HEAD, TtlLimits
from workers.forwarding.upstream cimport PROBE_LABEL, Upstream, UpstreamState


cdef class Rules:
    """One generation's forwarding settings, with an Upstream for each of their entries.

    Fetches point into it, so it must be kept until none uses it. Without settings, no name has an upstream.
    """

    def __init__(self, settings, list upstreams not None, bytes hash_key not None):
        domains = msgspec.msgpack.decode(settings.domains, type=dict[bytes, int]) if settings else {}
        self.upstreams = upstreams
        self.domain_mask = (2 << len(domains).bit_length()) - 1
        self.domains = <Domain*>calloc(self.domain_mask + 1, sizeof(Domain))
        self.sets = <ServerSet*>calloc(len(settings.server_sets) + 1 if settings else 1, sizeof(ServerSet))
        self.states = <UpstreamState**>calloc(len(upstreams) + 1, sizeof(UpstreamState*))
        if not self.domains or not self.sets or not self.states:
            raise MemoryError
        key_from_bytes(hash_key, &self.key)
        for upstream in upstreams:
            self.states[self.state_count] = &(<Upstream?>upstream).state
            self.state_count += 1
        for numbers in settings.server_sets if settings else []:
            self.add_set(numbers, settings)
        for wire, number in domains.items():
            self.add_domain(wire, &self.sets[<int>range(self.set_count)[number]])
        if settings and settings.bootstrap:
            self.bootstrap = &self.sets[self.set_count]
            self.add_set(settings.bootstrap, settings)

    def __dealloc__(self):
        free(self.domains)
        free(self.sets)
        free(self.states)

    cdef int add_set(self, numbers, settings) except -1:
        cdef ServerSet* servers = &self.sets[self.set_count]
        if not 0 < len(numbers) <= MAX_SERVERS:
            raise ValueError("a set has no upstreams, or too many")
        for number in numbers:
            servers.upstreams[servers.count] = &(<Upstream?>self.upstreams[number]).state
            servers.count += 1
        servers.timeout = int(settings.timeout * 1e9)
        servers.limits = TtlLimits(settings.min_ttl, settings.max_ttl, settings.stale)
        self.set_count += 1
        return 0

    cdef int add_domain(self, bytes wire, ServerSet* servers) except -1:
        cdef Name name
        name_from_bytes(wire, &name)
        if not name.depth:
            self.general = servers
            return 0
        hash_name(&name, &self.key, 0)
        cdef size_t slot = name.digests[name.depth].home
        while self.domains[slot & self.domain_mask].servers:
            slot += 1
        self.domains[slot & self.domain_mask] = Domain(name.digests[name.depth], servers)
        self.depths |= depth_bit(name.depth)
        return 0

    cdef ServerSet* servers_for(self, Cursor miss) noexcept nogil:
        """Return the set for the longest suffix of the miss's name that has one, or NULL."""
        cdef const Domain* domain
        cdef size_t slot
        cdef int depth
        cdef Name name
        take(&miss, MISS_HEAD)
        if not self.depths or not take_name(&miss, &name):
            return self.general
        hash_name(&name, &self.key, self.depths)
        for depth in range(name.depth, 0, -1):
            if self.depths & depth_bit(depth):
                slot = name.digests[depth].home
                while self.domains[slot & self.domain_mask].servers:
                    domain = &self.domains[slot & self.domain_mask]
                    if memcmp(&domain.digest, &name.digests[depth], sizeof(domain.digest)) == 0:
                        return domain.servers
                    slot += 1
        return self.general

    cdef UpstreamState* probed_by(self, Cursor miss) noexcept nogil:
        """If the miss is one of our own loop probes, return the upstream to which that was sent."""
        cdef int number
        take(&miss, MISS_HEAD)
        cdef const uint8_t* label = take(&miss, PROBE_LABEL)
        for number in range(self.state_count if label and label[0] == PROBE_LABEL - 1 else 0):
            if memcmp(label, self.states[number].probe_label, PROBE_LABEL) == 0:
                return self.states[number]
        return NULL
