from libc.stdint cimport uint8_t, uint64_t

from workers cimport sockets


# Why an upstream is failing. Some causes come with a number.
cpdef enum Cause:
    WORKING = 0
    SYSTEM_ERROR = 1  # the errno
    SILENCE = 2  # the milliseconds
    MALFORMED_REPLY = 3
    UNRELATED_REPLY = 4
    ERROR_REPLY = 5  # the rcode, which is 0 for a referral
    HTTP_ERROR = 6  # the status
    STREAM_ERROR = 7  # its pool of connections knows more


cdef enum:
    MILLISECOND = 1000000
    SHORTEST_WAIT = 100000000  # the shortest hedge delay; a name that an upstream has not cached takes about as long
    PROBE_LABEL = 30  # the size of a loop probe's first label, with its length


# What this worker has seen of an upstream. Times are in nanoseconds. It changes only under the forwarder's lock.
cdef struct UpstreamState:
    uint64_t number  # by which trio's thread knows it
    bint by_datagram
    sockets.sockaddr_in6 address
    unsigned address_size
    char interface[16]  # the name of a link-local address's interface, or empty
    uint8_t probe_label[PROBE_LABEL]
    bint refuses_segments  # the route to it cannot carry the segmented sends of bursts.pxd
    void* port  # the Port that further questions may share, or NULL

    uint64_t latency  # smoothed; 0 until it has answered, so that every upstream gets tried
    uint64_t penalty  # for error replies, which is added to the latency in its rank
    uint64_t failures  # in a row
    uint64_t asked_at, replied_at, probed_at
    bint has_answered
    int blame  # for the errors and silences in a row that may each be the fault of the name
    uint64_t last_blamed_name
    uint64_t verdict  # the Cause, and its number from bit 8 up; trio's thread reads it without the lock
    bint* has_news  # is set when the verdict changes

    # Its words on the board.
    uint64_t* shown_queries
    uint64_t* shown_failures
    uint64_t* shown_latency
    uint64_t* shown_failed_at
    uint64_t* shown_looped_at
    uint64_t* shown_answered_at


cdef class Upstream:
    cdef UpstreamState state
    cdef readonly object entry
    cdef object by_label


cdef bint ranks_before(const UpstreamState* one, const UpstreamState* other) noexcept nogil
cdef uint64_t hedge_delay(const UpstreamState* upstream) noexcept nogil
cdef void note_query(UpstreamState* upstream, uint64_t now) noexcept nogil
cdef void note_answer(UpstreamState* upstream, uint64_t sent, uint64_t now) noexcept nogil
cdef void note_error(UpstreamState* upstream, Cause cause, int code, uint64_t name, uint64_t now) noexcept nogil
cdef void note_silence(UpstreamState* upstream, uint64_t name, uint64_t sent, uint64_t now) noexcept nogil
cdef void note_timeout(UpstreamState* upstream) noexcept nogil
cdef void note_failure(UpstreamState* upstream, Cause cause, uint64_t detail, uint64_t now) noexcept nogil
cdef void note_loop(UpstreamState* upstream, uint64_t now) noexcept nogil
