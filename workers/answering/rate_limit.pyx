"""Response rate limiting, the DNS cookies that exempt a client from it, and the groups' limits on each client.

All workers share one table of rates, without a lock. Each response puts its client's network into debt for a fixed
time. A word of the table holds 24 bits of a network's digest and, in its low 40 bits, the time in ticks at which that
network's debt will be paid off. A network searches one cache line of words. If none is its own, it takes over the one
with the least debt and starts from zero, so a network is never charged for another's responses.
"""

from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset
from libc.time cimport time

from shm.primitives.cursor cimport Cursor, cursor_over, take_u32
from shm.primitives.native cimport ACQUIRE, atomic_load, atomic_replace, prefetch
from shm.primitives.siphash cimport Digest, HashKey, SipState, sip_absorb, sip_finish, sip_round, sip_start
from shm.primitives.writer cimport Writer, put, put_u32, writer_into
from workers.answering.exchange cimport Context, Exchange


cdef enum:
    WAYS = 8
    TICK_SHIFT = 6  # a tick is 64 ns, so 40 bits of ticks last 19 hours
    BURST_TICKS = 1000000000 >> 6  # the most debt allowed: one second's worth of responses
    COOKIE_LIFETIME = 3600  # seconds for which a server cookie is valid (RFC 9018 section 4.3)
    COOKIE_LEAD = 300  # seconds by which its timestamp may be ahead of our clock


cdef bint is_over_limit(Context* context, const Exchange* exchange) noexcept nogil:
    """Charge one response to the client's /24 or /56. Returns True, and charges nothing, if it is over the limit."""
    cdef bint ipv4 = exchange.client >> 32 == 0xFFFF
    cdef SipState state = sip_start(&context.generation.key)
    sip_absorb(&state, <uint64_t>(exchange.client >> 8) | 1ULL << 63 if ipv4 else <uint64_t>(exchange.client >> 72))
    return charge(context, sip_finish(state), context.generation.response_interval)


cdef void prefetch_client_rate(const Context* context, Exchange* exchange) noexcept nogil:
    """Set the exchange's `client_digest`, and prefetch its line of the table."""
    cdef SipState state = sip_start(&context.generation.key)
    sip_absorb(&state, <uint64_t>(exchange.client >> 64))
    sip_absorb(&state, <uint64_t>exchange.client)
    exchange.client_digest = sip_finish(state)
    prefetch(context.rates + (exchange.client_digest.home & context.rate_mask))


cdef bint is_client_over_limit(Context* context, const Exchange* exchange) noexcept nogil:
    """Like `is_over_limit`, but for the client's own address and at the rate of its group."""
    return charge(context, exchange.client_digest, exchange.group.query_interval)


cdef inline bint charge(Context* context, Digest digest, uint64_t interval) noexcept nogil:
    cdef uint64_t* line = context.rates + (digest.home & context.rate_mask) // WAYS * WAYS
    cdef uint64_t now = context.now >> TICK_SHIFT, tag = digest.mark >> 40, held, least = 0, debt, own = 0
    cdef uint64_t cost = interval >> TICK_SHIFT
    cdef int way, chosen = 0
    while True:
        for way in range(WAYS):
            held = atomic_load(&line[way], ACQUIRE)
            if held >> 40 == tag or not way or debt_of(held, now) < debt_of(least, now):
                chosen, least = way, held
            if held >> 40 == tag:
                break
        own = debt_of(least, now) if least >> 40 == tag else 0
        debt = own + cost
        if debt > BURST_TICKS:
            return True
        if atomic_replace(&line[chosen], least, tag << 40 | (now + debt) & 0xFFFFFFFFFFULL):
            return False


cdef inline uint64_t debt_of(uint64_t word, uint64_t now) noexcept nogil:
    """Return the word's debt in ticks.

    A time that is further ahead than any debt can be, allowing for the workers' different readings of the clock, is an
    old time that has wrapped round, and means no debt.
    """
    cdef uint64_t ahead = (word - now) & 0xFFFFFFFFFFULL
    return ahead if ahead <= 2 * BURST_TICKS else 0


cdef bint process_cookie(const Context* context, Exchange* exchange) noexcept nogil:
    """Make the reply's server cookie (RFC 9018). Returns True if the query had a valid server cookie."""
    cdef const uint8_t* given = exchange.query.cookie + 8
    cdef uint32_t now = time(NULL), then
    cdef Cursor cursor
    cdef bint valid = False
    if exchange.query.cookie_size == 24:
        cursor = cursor_over(given + 4, 4)
        then = take_u32(&cursor)
        if -COOKIE_LEAD <= <int32_t>(now - then) <= COOKIE_LIFETIME:
            write_cookie(context, exchange, then)
            valid = memcmp(given, exchange.reply.cookie, 16) == 0
    if not valid or <int32_t>(now - then) > COOKIE_LIFETIME // 2:
        write_cookie(context, exchange, now)
    return valid


cdef void write_cookie(const Context* context, Exchange* exchange, uint32_t seconds) noexcept nogil:
    cdef uint64_t words[5]
    cdef Writer writer = writer_into(<uint8_t*>words, sizeof(words))
    cdef int shift
    memset(words, 0, sizeof(words))
    put(&writer, exchange.query.cookie, 8)
    put_u32(&writer, 1 << 24)  # the version
    put_u32(&writer, seconds)
    for shift in range(0 if exchange.client >> 32 == 0xFFFF else 96, -1, -32):
        put_u32(&writer, <uint32_t>(exchange.client >> shift))
    cdef uint64_t digest = siphash_2_4(&context.generation.cookie_key, words, sizeof(words) - writer.left)
    memcpy(exchange.reply.cookie, &words[1], 8)
    memcpy(exchange.reply.cookie + 8, &digest, 8)


cdef inline uint64_t siphash_2_4(const HashKey* key, const uint64_t* words, size_t size) noexcept nogil:
    """Return the SipHash-2-4 of `size` bytes. `words` must be padded with zeros through the word at `size // 8`."""
    cdef SipState state = sip_start(key)
    cdef uint64_t word
    cdef size_t at, _round
    state.v1 ^= 0xEE  # undo what sip_start does for the 128-bit variant
    for at in range(size // 8 + 1):
        word = words[at] | (<uint64_t>size << 56 if at == size // 8 else 0)
        state.v3 ^= word
        sip_round(&state)
        sip_round(&state)
        state.v0 ^= word
    state.v2 ^= 0xFF
    for _round in range(4):
        sip_round(&state)
    return state.v0 ^ state.v1 ^ state.v2 ^ state.v3
