"""One upstream: how fast it is, and whether and why it is failing."""

import hashlib
import socket

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from shm.primitives.native cimport ACQUIRE, RELEASE, address_of, atomic_load, atomic_store


cdef enum:
    FIRST_WAIT = 300000000  # the hedge delay while an upstream's latency is unknown
    LONGEST_PENALTY = 1000000000
    # An error reply may be the fault of the name and not of the upstream. An upstream that has given answers is
    # failing only after errors for this many names in a row.
    TOLERATED_ERRORS = 5


cdef class Upstream:
    """`by_label` has the counters on the board, and `hash_key` makes the label of its loop probes hard to guess."""

    def __init__(self, entry, uint64_t number, memoryview by_label not None, bytes hash_key not None):
        cdef UpstreamState* state = &self.state
        cdef uint64_t* words = <uint64_t*>address_of(by_label)
        cdef size_t queries, failures, latency, streak, loop
        self.entry, self.by_label = entry, by_label
        state.number, state.by_datagram = number, entry.transport == "udp"
        queries, failures, latency, streak, loop = [slot % len(by_label) for slot in entry.label_slots]
        state.shown_queries, state.shown_failures = words + queries, words + failures
        state.shown_latency, state.shown_streak, state.shown_loop = words + latency, words + streak, words + loop
        state.shown_streak[0] = state.shown_loop[0] = 0
        digest = hashlib.blake2s(entry.label.encode(), key=hash_key, digest_size=8)
        cdef bytes label = b"\x1dshardns-loop-" + digest.hexdigest().encode()
        memcpy(state.probe_label, <const char*>label, PROBE_LABEL)
        if state.by_datagram:
            set_address(state, entry.host, entry.port)

    @property
    def number(self):
        return self.state.number

    @property
    def verdict(self):
        """The Cause for which it is failing, and the number that goes with that."""
        cdef uint64_t verdict = atomic_load(&self.state.verdict, ACQUIRE)
        return Cause(verdict & 0xFF), verdict >> 8

    @property
    def loops(self):
        return bool(atomic_load(self.state.shown_loop, ACQUIRE))


cdef int set_address(UpstreamState* upstream, host, port) except -1:
    host, _, scope = host.partition("%")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    head, address = family.to_bytes(2, "little") + port.to_bytes(2, "big"), socket.inet_pton(family, host)
    cdef bytes packed = head + (address + bytes(8) if family == socket.AF_INET else bytes(4) + address + bytes(4))
    cdef bytes interface = scope.encode()[:sizeof(upstream.interface) - 1]
    upstream.address_size = len(packed)
    memcpy(&upstream.address, <const char*>packed, len(packed))
    if interface.isdigit():
        upstream.address.sin6_scope_id = int(interface) % 2**32
    else:  # the name is looked up for each port, as the interface may not exist yet or may be made anew
        memcpy(upstream.interface, <const char*>interface, len(interface))
    return 0


cdef bint ranks_before(const UpstreamState* one, const UpstreamState* other) noexcept nogil:
    """Working upstreams come before failing ones, and then the faster comes first."""
    if (one.failures > 0) != (other.failures > 0):
        return other.failures > 0
    return one.latency < other.latency


cdef uint64_t hedge_delay(const UpstreamState* upstream) noexcept nogil:
    """Return how long to wait for this upstream before the next one is asked too."""
    return max(3 * upstream.latency, <uint64_t>SHORTEST_WAIT) if upstream.latency else FIRST_WAIT


cdef void note_query(UpstreamState* upstream, uint64_t now) noexcept nogil:
    upstream.asked_at = now
    upstream.shown_queries[0] += 1


cdef void note_reply(UpstreamState* upstream, uint64_t sent, uint64_t now) noexcept nogil:
    """Note the time that a reply of any kind took."""
    cdef uint64_t taken = max(now - sent, 1000ULL)  # never shown as 0, which stands for unknown
    upstream.latency = (7 * upstream.latency + taken) // 8 if upstream.latency and not upstream.failures else taken
    upstream.replied_at = now
    upstream.shown_latency[0] = upstream.latency // 1000


cdef inline void set_verdict(UpstreamState* upstream, Cause cause, uint64_t detail) noexcept nogil:
    cdef uint64_t verdict = detail << 8 | cause
    if verdict != upstream.verdict and not (cause == SILENCE and upstream.verdict & 0xFF == SILENCE):
        atomic_store(&upstream.verdict, verdict, RELEASE)
        upstream.has_news[0] = True


cdef inline void recover(UpstreamState* upstream) noexcept nogil:
    if upstream.failures:
        upstream.failures = upstream.shown_streak[0] = 0
        set_verdict(upstream, WORKING, 0)


cdef void note_answer(UpstreamState* upstream) noexcept nogil:
    upstream.has_answered, upstream.errors = True, 0
    if upstream.shown_loop[0]:  # only a real answer rules out a loop, which gives error replies
        upstream.shown_loop[0], upstream.has_news[0] = 0, True
    recover(upstream)


cdef void note_error(UpstreamState* upstream, Cause cause, int code, uint64_t name, bint to_blame) noexcept nogil:
    """Note an error reply for the name with this hash. `to_blame` is False if the name is likely to be at fault.

    An error counts as added latency. Otherwise an upstream that quickly refuses everything would rank best.
    """
    upstream.latency = min(2 * upstream.latency + MILLISECOND, <uint64_t>LONGEST_PENALTY)
    if to_blame and upstream.errors < TOLERATED_ERRORS and not (upstream.errors and name == upstream.last_error_name):
        upstream.errors += 1
        upstream.last_error_name = name
    if upstream.errors >= (TOLERATED_ERRORS if upstream.has_answered else 1):
        note_failure(upstream, cause, code)
    else:
        recover(upstream)


cdef void note_failure(UpstreamState* upstream, Cause cause, uint64_t detail) noexcept nogil:
    upstream.failures += 1
    upstream.shown_failures[0] += 1
    upstream.shown_streak[0] = upstream.failures
    set_verdict(upstream, cause, detail)


cdef void note_loop(UpstreamState* upstream) noexcept nogil:
    if not upstream.shown_loop[0]:
        upstream.shown_loop[0], upstream.has_news[0] = 1, True
