"""One upstream: how fast it is, and whether and why it is failing."""

import hashlib
import socket

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from shm.primitives.native cimport ACQUIRE, RELEASE, address_of, atomic_load, atomic_store


cdef enum:
    FIRST_WAIT = 300000000  # the hedge delay while an upstream's latency is unknown
    LONGEST_PENALTY = 1000000000
    # An error reply or a silence may be the fault of the name and not of the upstream. An upstream that has given
    # answers is failing only after errors for five names in a row, or silence for three.
    ERROR_BLAME = 1
    SILENCE_BLAME = 2
    FAILING_BLAME = 5


cdef class Upstream:
    """`by_label` has the counters on the board, and `hash_key` makes the label of its loop probes hard to guess."""

    def __init__(self, entry, uint64_t number, memoryview by_label not None, bytes hash_key not None):
        cdef UpstreamState* state = &self.state
        cdef uint64_t* words = <uint64_t*>address_of(by_label)
        cdef size_t queries, failures, latency, failed, looped
        self.entry, self.by_label = entry, by_label
        state.number, state.by_datagram = number, entry.transport == "udp"
        queries, failures, latency, failed, looped = [slot % len(by_label) for slot in entry.label_slots]
        state.shown_queries, state.shown_failures = words + queries, words + failures
        state.shown_latency = words + latency
        state.shown_failed_at, state.shown_looped_at = words + failed, words + looped
        state.shown_answered_at = words + <size_t>(entry.answered_slot % len(by_label))
        state.shown_failed_at[0] = state.shown_looped_at[0] = 0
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
        return bool(atomic_load(self.state.shown_looped_at, ACQUIRE))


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
    return one.latency + one.penalty < other.latency + other.penalty


cdef uint64_t hedge_delay(const UpstreamState* upstream) noexcept nogil:
    """Return how long to wait for this upstream before the next one is asked too."""
    return max(3 * upstream.latency, <uint64_t>SHORTEST_WAIT) if upstream.latency else FIRST_WAIT


cdef void note_query(UpstreamState* upstream, uint64_t now) noexcept nogil:
    upstream.asked_at = now
    upstream.shown_queries[0] += 1


cdef inline void set_verdict(UpstreamState* upstream, Cause cause, uint64_t detail) noexcept nogil:
    cdef uint64_t verdict = detail << 8 | cause
    if verdict != upstream.verdict and not (cause == SILENCE and upstream.verdict & 0xFF == SILENCE):
        atomic_store(&upstream.verdict, verdict, RELEASE)
        upstream.has_news[0] = True


cdef inline void recover(UpstreamState* upstream) noexcept nogil:
    upstream.failures = upstream.shown_failed_at[0] = 0
    set_verdict(upstream, WORKING, 0)


cdef inline bint is_to_blame(UpstreamState* upstream, uint64_t name, int blame) noexcept nogil:
    """Add blame for the name with this hash, and return whether the upstream has so much that it is failing."""
    if name and upstream.blame < FAILING_BLAME and not (upstream.blame and name == upstream.last_blamed_name):
        upstream.blame += blame
        upstream.last_blamed_name = name
    return upstream.blame >= (FAILING_BLAME if upstream.has_answered else 1)


cdef void note_answer(UpstreamState* upstream, uint64_t sent, uint64_t now) noexcept nogil:
    cdef uint64_t taken = max(now - sent, 1000ULL)  # never shown as 0, which stands for unknown
    cdef bint starts_over = upstream.failures or not upstream.latency
    upstream.latency = taken if starts_over else (7 * upstream.latency + taken) // 8
    upstream.penalty = 0 if starts_over else 7 * upstream.penalty // 8
    upstream.has_answered, upstream.blame, upstream.replied_at = True, 0, now
    upstream.shown_latency[0], upstream.shown_answered_at[0] = upstream.latency // 1000, now // MILLISECOND
    if upstream.shown_looped_at[0]:  # only a real answer rules out a loop, which gives error replies
        upstream.shown_looped_at[0], upstream.has_news[0] = 0, True
    recover(upstream)


cdef void note_error(UpstreamState* upstream, Cause cause, int code, uint64_t name, uint64_t now) noexcept nogil:
    """Note an error reply for the name with this hash, which is 0 if the name is likely to be at fault.

    Without the penalty, an upstream that quickly refuses most names would rank best.
    """
    upstream.penalty = min(2 * upstream.penalty + upstream.latency + MILLISECOND, <uint64_t>LONGEST_PENALTY)
    upstream.replied_at = now
    if is_to_blame(upstream, name, ERROR_BLAME):
        note_failure(upstream, cause, code, now)
    else:
        recover(upstream)


cdef void note_silence(UpstreamState* upstream, uint64_t name, uint64_t sent, uint64_t now) noexcept nogil:
    """Note that it has said nothing since a query. It loses its rank at once, even if it is not yet called failing."""
    if is_to_blame(upstream, name, SILENCE_BLAME) or upstream.verdict or not upstream.has_answered:
        note_failure(upstream, SILENCE, (now - sent) // MILLISECOND, now)
    else:
        upstream.failures += 1
        note_timeout(upstream)


cdef void note_timeout(UpstreamState* upstream) noexcept nogil:
    """Count a query that it left unanswered."""
    upstream.shown_failures[0] += 1


cdef void note_failure(UpstreamState* upstream, Cause cause, uint64_t detail, uint64_t now) noexcept nogil:
    upstream.failures += 1
    upstream.shown_failures[0] += 1
    upstream.shown_failed_at[0] = now // MILLISECOND + 1  # rounded up, as it may follow an answer at once
    set_verdict(upstream, cause, detail)


cdef void note_loop(UpstreamState* upstream, uint64_t now) noexcept nogil:
    upstream.has_news[0] |= not upstream.shown_looped_at[0]
    upstream.shown_looped_at[0] = now // MILLISECOND + 1
