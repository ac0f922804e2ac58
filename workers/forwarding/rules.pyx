"""The server sets, by their ids."""

from shm.domain_rules import set_ids

from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcmp

from shm.primitives.address_set cimport fill_set
from shm.primitives.cursor cimport Cursor, take
from workers.forwarding.answers cimport MISS_HEAD, set_id_in
from workers.forwarding.upstream cimport PROBE_LABEL, Upstream, UpstreamState


cdef class Rules:
    """One generation's forwarding settings, with an Upstream for each of their entries.

    Fetches point into it, so it must be kept until none uses it. Without settings, there is no upstream.
    """

    def __init__(self, settings, list upstreams not None):
        sets = dict(zip(set_ids(settings), settings.server_sets)) if settings else {}
        self.upstreams = upstreams
        self.sets = <ServerSet*>calloc(len(sets) + 1, sizeof(ServerSet))
        self.states = <UpstreamState**>calloc(len(upstreams) + 1, sizeof(UpstreamState*))
        if not self.sets or not self.states:
            raise MemoryError
        for upstream in upstreams:
            self.states[self.state_count] = &(<Upstream?>upstream).state
            self.state_count += 1
        if not settings:
            return
        self.reply_rules.min_ttl, self.reply_rules.max_ttl = settings.min_ttl, settings.max_ttl
        self.reply_rules.stale = settings.stale
        fill_set(&self.reply_rules.private, settings.private_addresses)
        fill_set(&self.reply_rules.nxdomain, settings.nxdomain_addresses)
        for set_id in sorted(sets):
            self.add_set(set_id, sets[set_id], settings)
        if settings.bootstrap:
            self.bootstrap = &self.sets[self.set_count]
            self.add_set(0, settings.bootstrap, settings)

    def __dealloc__(self):
        free(self.sets)
        free(self.states)
        free(self.reply_rules.private.ranges)
        free(self.reply_rules.nxdomain.ranges)

    cdef int add_set(self, uint64_t set_id, numbers, settings) except -1:
        cdef ServerSet* servers = &self.sets[self.set_count]
        if not 0 < len(numbers) <= MAX_SERVERS:
            raise ValueError("a set has no upstreams, or too many")
        for number in numbers:
            servers.upstreams[servers.count] = &(<Upstream?>self.upstreams[number]).state
            servers.count += 1
        servers.id, servers.timeout, servers.reply_rules = set_id, int(settings.timeout * 1e9), self.reply_rules
        self.set_count += 1
        return 0

    cdef ServerSet* servers_for(self, Cursor miss) noexcept nogil:
        """Return the set that the miss names, or NULL.

        The engines change to a new generation after the forwarder, so their last misses may name an earlier set.
        """
        cdef uint64_t wanted = set_id_in(miss)
        cdef int low = 0, high = self.set_count - (self.bootstrap != NULL), middle
        while low < high:
            middle = (low + high) >> 1
            if self.sets[middle].id == wanted:
                return &self.sets[middle]
            if self.sets[middle].id < wanted:
                low = middle + 1
            else:
                high = middle
        if self.earlier is None:
            return NULL
        return self.earlier.servers_for(miss)

    cdef UpstreamState* probed_by(self, Cursor miss) noexcept nogil:
        """If the miss is one of our own loop probes, return the upstream to which that was sent."""
        cdef int number
        take(&miss, MISS_HEAD)
        cdef const uint8_t* label = take(&miss, PROBE_LABEL)
        for number in range(self.state_count if label and label[0] == PROBE_LABEL - 1 else 0):
            if memcmp(label, self.states[number].probe_label, PROBE_LABEL) == 0:
                return self.states[number]
        return NULL
