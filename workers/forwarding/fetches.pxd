from libc.stdint cimport uint8_t, uint64_t

from shm.board.cache cimport Answer, Shape
from shm.primitives.cursor cimport Cursor
from workers.forwarding.ports cimport Attempt, Ports
from workers.forwarding.queues cimport Item, List
from workers.forwarding.rules cimport MAX_SERVERS, Rules, ServerSet
from workers.forwarding.timers cimport Timer, Timers
from workers.forwarding.upstream cimport Cause, UpstreamState
from workers.forwarding.waiters cimport Waiters


cdef enum:
    MAX_FETCHES = 4096
    MAX_PROBES = 128  # further fetches, one for each upstream
    BUCKET_BITS = 13  # of the table of fetches


cdef enum Purpose:
    FOR_CLIENTS
    FOR_BOOTSTRAP
    FOR_PROBE


# The search for one miss's answer among a set of upstreams, with those who are waiting for it. The miss follows it.
cdef struct Fetch:
    Timer timer  # first, so that a timer's address is its fetch's
    Fetch* next  # in its bucket
    uint64_t key
    uint64_t ticket  # by which trio's thread knows it while the firewall has its answer; 0 before
    uint64_t deadline
    Purpose purpose
    bint has_claim  # False while another worker is fetching the answer
    ServerSet* servers
    List waiters
    Attempt* attempts  # those that are open, the latest first
    int asked  # how many of `order` have been asked
    uint8_t order[MAX_SERVERS]  # the places in the set of the upstreams to ask
    int order_size
    size_t miss_size


cdef class Fetches:
    cdef Rules rules
    cdef Ports ports
    cdef Waiters waiters
    cdef const Shape* cache
    cdef bint fills_sets
    cdef uint64_t now  # in nanoseconds; the caller keeps it current
    cdef Fetch** buckets
    cdef Timers timers
    cdef int count
    cdef int count_for_clients
    cdef size_t waiter_count
    cdef uint64_t tickets  # how many have been issued
    cdef Answer* answer  # room for the one that is being made

    # What happens to fetches.
    cdef void take_miss(self, Item* item) noexcept nogil
    cdef void take_result(self, const Item* item) noexcept nogil
    cdef int take_datagrams(self, int descriptor) noexcept nogil
    cdef bint fire_timer(self) noexcept nogil
    cdef void flush(self) noexcept nogil

    # The life of a fetch.
    cdef Fetch* find(self, Cursor miss) noexcept nogil
    cdef Fetch* start(self, Cursor miss, ServerSet* servers, Purpose purpose) noexcept nogil
    cdef void claim(self, Fetch* fetch) noexcept nogil
    cdef void ask_next(self, Fetch* fetch, uint64_t delay) noexcept nogil
    cdef void repeat(self, Fetch* fetch) noexcept nogil
    cdef bint fall_back(self, Cursor miss, bint may_be_stale) noexcept nogil
    cdef void finish(self, Fetch* fetch, bint has_answer) noexcept nogil
    cdef void deliver(self, Fetch* fetch, const Answer* answer, bint is_new) noexcept nogil
    cdef void probe(self, const Fetch* fetch, UpstreamState* upstream) noexcept nogil
    cdef uint64_t new_ticket(self, const Fetch* fetch) noexcept nogil

    # The life of an attempt.
    cdef bint ask(self, Fetch* fetch, UpstreamState* upstream, bint edns, bint by_datagram) noexcept nogil
    cdef int ask_on_stream(self, Attempt* attempt) noexcept nogil
    cdef void take_reply(self, Attempt* attempt, Cursor reply) noexcept nogil
    cdef void refuse(self, Attempt* attempt, Cause cause, int code, bint of_the_name) noexcept nogil
    cdef void fail(self, Attempt* attempt, Cause cause, int detail) noexcept nogil
    cdef void end(self, Attempt* attempt) noexcept nogil
