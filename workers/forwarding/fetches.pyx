"""Fetches answers: one fetch for each distinct miss, which decides which upstream to ask when.

A fetch first claims its key in the shared cache. While another worker has the claim, it looks in the cache from time to
time. With the claim it makes attempts, until one brings an answer or its deadline passes. If firewall sets are filled,
it then waits for the firewall. Last, it caches the answer and gives it to its waiters.

Nothing here locks or waits; the caller holds the forwarder's lock. Any method that is given a fetch or an attempt may
end and free it, so nothing may use either afterwards.
"""

from libc.errno cimport ENOMEM, errno
from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcmp, memcpy, memset

from shm.board.cache cimport (
    MAX_ANSWER, Answer, answer_size, claim_key, find_answer, prefetch_eviction, prefetch_insertion, release_key,
    store_answer,
)
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over
from shm.primitives.writer cimport Writer, put, writer_into
from workers.forwarding.answers cimport (
    MALFORMED, MAX_MISS, MAX_QUERY, MISS_HEAD, NO_EDNS, NO_FAULT, TRUNCATED, UNRELATED, Fault, check_reply,
    concerns_firewall, has_expired, key_in, make_stale, write_failure, write_query,
)
from workers.forwarding.ports cimport REPLY_BATCH, Attempt, Port, Ports
from workers.forwarding.queues cimport (
    BOOTSTRAP_MISS, CONFIRMED, FOR_FIREWALL, REFRESH, STREAM_CANCEL, STREAM_QUERY, STREAM_REPLY, Item, append, body_of,
    empty_list, free_all, new_item, pop,
)
from workers.forwarding.rules cimport ServerSet
from workers.forwarding.timers cimport Timer, clear_timer, earliest, set_timer
from workers.forwarding.upstream cimport (
    ERROR_REPLY, HTTP_ERROR, MALFORMED_REPLY, MILLISECOND, PROBE_LABEL, SHORTEST_WAIT, STREAM_ERROR, SYSTEM_ERROR,
    UNRELATED_REPLY, Cause, UpstreamState, hedge_delay, note_answer, note_error, note_failure, note_loop, note_query,
    note_silence, note_timeout, ranks_before,
)
from workers.forwarding.waiters cimport Waiters


cdef enum:
    BUCKET_MASK = (1 << BUCKET_BITS) - 1
    MAX_FETCHES_OF_SET = MAX_FETCHES // 2  # so that one domain's dead upstream leaves room for the others
    MAX_WAITERS = 32768
    MOST_REPEATED = 2  # UDP queries of one fetch
    POLL_MILLISECONDS = 2  # the shortest pause between looks for an answer that another worker is fetching
    RETRY_MILLISECONDS = 5000  # how often an upstream other than the best gets a query, to see whether it has improved
    PROBE_MILLISECONDS = 60000


cdef class Fetches:
    def __init__(self, Ports ports not None, Waiters waiters not None):
        self.ports, self.waiters = ports, waiters
        self.buckets = <Fetch**>calloc(BUCKET_MASK + 1, sizeof(Fetch*))
        self.timers.heap = <Timer**>calloc(1 + MAX_FETCHES + MAX_PROBES, sizeof(Timer*))
        self.answer = <Answer*>malloc(MAX_ANSWER)
        if not self.buckets or not self.timers.heap or not self.answer:
            raise MemoryError

    def __dealloc__(self):
        cdef Attempt* attempt
        cdef Fetch* fetch
        cdef int bucket
        for bucket in range(BUCKET_MASK + 1 if self.count else 0):
            while self.buckets[bucket]:
                fetch, self.buckets[bucket] = self.buckets[bucket], self.buckets[bucket].next
                while fetch.attempts:
                    attempt, fetch.attempts = fetch.attempts, fetch.attempts.next
                    free(attempt)
                free_all(&fetch.waiters)
                free(fetch)
        free(self.buckets)
        free(self.timers.heap)
        free(self.answer)

    cdef void take_miss(self, Item* item) noexcept nogil:
        """Take over a miss's item. It starts a fetch, joins the one that is running, or is answered at once."""
        cdef Cursor miss = body_of(item)
        cdef UpstreamState* looping = self.rules.probed_by(miss)
        cdef Fetch* fetch = self.find(miss)
        cdef bint is_new = fetch == NULL, bootstraps = item.kind == BOOTSTRAP_MISS
        cdef ServerSet* servers = self.rules.bootstrap if bootstraps else self.rules.servers_for(miss)
        if fetch:
            servers = fetch.servers
        if looping:
            note_loop(looping, self.now)
        if looping or servers == NULL:
            write_failure(miss, codes.RCODE_REFUSED if looping else codes.RCODE_SERVFAIL, self.now, self.answer)
            self.waiters.respond(item, self.answer)
            return
        if not bootstraps and self.waiter_count >= MAX_WAITERS:  # the bootstrap is exempt, as the others wait for it
            fetch = NULL
        elif is_new and (bootstraps or self.count < MAX_FETCHES and servers.fetches < MAX_FETCHES_OF_SET):
            fetch = self.start(miss, servers, FOR_BOOTSTRAP if bootstraps else FOR_CLIENTS)
        if fetch == NULL:
            self.fall_back(miss, not self.fills_sets)  # a stale answer would not reach the firewall
            self.waiters.respond(item, self.answer)
            return
        if item.kind == REFRESH:
            free(item)
        else:
            append(&fetch.waiters, item)
            self.waiter_count += 1
        if is_new:
            self.claim(fetch)

    cdef void take_result(self, const Item* item) noexcept nogil:
        """Process what trio's thread says of a ticket. It is ignored if that attempt has been given up meanwhile."""
        cdef Fetch* fetch = self.buckets[item.ticket & BUCKET_MASK]
        cdef Attempt* attempt = NULL
        while fetch and attempt == NULL:
            if item.kind == CONFIRMED and fetch.ticket == item.ticket:
                self.deliver(fetch, <const Answer*>body_of(item).at, True)
                return
            attempt, fetch = fetch.attempts, fetch.next
            while attempt and (attempt.port or attempt.ticket != item.ticket):
                attempt = attempt.next
        if attempt == NULL:
            return
        if item.kind == STREAM_REPLY:
            self.take_reply(attempt, body_of(item))
        elif item.number:
            self.refuse(attempt, HTTP_ERROR, item.number, item.number >= 500)
        else:
            self.fail(attempt, STREAM_ERROR, 0)

    cdef int take_datagrams(self, int descriptor) noexcept nogil:
        """Process a batch of a socket's datagrams, and return their number. The socket may have been closed."""
        cdef Port* port = self.ports.port_of(descriptor)
        cdef int number, count = self.ports.receive(port) if port else 0
        cdef uint64_t keys[REPLY_BATCH]
        cdef Attempt* attempt
        cdef Cursor reply
        for number in range(count):  # one pass at a time, so that the waits for the cache's memory overlap
            attempt = self.ports.match(port, number, &reply)
            keys[number] = (<Fetch*>attempt.fetch).key if attempt else 0
            prefetch_insertion(self.cache, keys[number])
        for number in range(count):
            prefetch_eviction(self.cache, keys[number])
        for number in range(count):
            attempt = self.ports.match(port, number, &reply)
            if attempt:
                self.take_reply(attempt, reply)
        return count

    cdef bint fire_timer(self) noexcept nogil:
        """Take the next step of the fetch that has been due longest. Returns False if none is due."""
        cdef Fetch* fetch = <Fetch*>earliest(&self.timers)
        if fetch == NULL or fetch.timer.due > self.now:
            return False
        if not fetch.has_claim:
            self.claim(fetch)
        elif self.now >= fetch.deadline:
            self.finish(fetch, False)
        elif fetch.asked < fetch.order_size:
            self.ask_next(fetch, 0)
        else:
            self.repeat(fetch)
        return True

    cdef void flush(self) noexcept nogil:
        """Send the replies to clients and the queries to upstreams that the calls so far have made ready."""
        self.waiters.flush()
        cdef Attempt* failed = self.ports.flush()
        while failed:
            self.fail(failed, SYSTEM_ERROR, failed.port.error)
            failed = self.ports.flush()
        self.waiters.flush()

    cdef Fetch* find(self, Cursor miss) noexcept nogil:
        cdef uint64_t key = key_in(miss)
        cdef Fetch* fetch = self.buckets[key & BUCKET_MASK]
        while fetch:
            if fetch.key == key and fetch.miss_size == miss.left and memcmp(fetch + 1, miss.at, miss.left) == 0:
                break
            fetch = fetch.next
        return fetch

    cdef Fetch* start(self, Cursor miss, ServerSet* servers, Purpose purpose) noexcept nogil:
        """Add a fetch to the table. Returns NULL if there is no room for it."""
        cdef Fetch* fetch = <Fetch*>malloc(sizeof(Fetch) + miss.left) if self.count < MAX_FETCHES + MAX_PROBES else NULL
        if fetch == NULL:
            return NULL
        fetch.key, fetch.servers, fetch.purpose = key_in(miss), servers, purpose
        fetch.deadline = self.now + servers.timeout
        fetch.timer.place = fetch.ticket = fetch.has_claim = fetch.asked = fetch.order_size = 0
        fetch.waiters, fetch.attempts, fetch.miss_size = empty_list(), NULL, miss.left
        memcpy(fetch + 1, miss.at, miss.left)
        fetch.next, self.buckets[fetch.key & BUCKET_MASK] = self.buckets[fetch.key & BUCKET_MASK], fetch
        self.count += 1
        self.count_for_clients += purpose == FOR_CLIENTS
        servers.fetches += 1
        return fetch

    cdef void claim(self, Fetch* fetch) noexcept nogil:
        """Begin to ask, unless another worker is fetching the answer or has cached it since the query missed."""
        cdef uint64_t timeout = fetch.servers.timeout, waited = self.now + timeout - fetch.deadline
        fetch.has_claim = claim_key(self.cache, fetch.key, self.now // MILLISECOND, timeout // 2 // MILLISECOND)
        cdef bint refreshes = fetch.has_claim and not fetch.waiters.count
        cdef bint is_cached = not refreshes and find_answer(self.cache, fetch.key, False, self.answer)
        if is_cached and not has_expired(self.answer, self.now):
            self.deliver(fetch, self.answer, False)
        elif waited >= timeout:
            self.finish(fetch, False)
        elif fetch.has_claim:
            self.ask_next(fetch, choose_order(fetch, self.now))
        else:
            waited = max(waited // 8, <uint64_t>POLL_MILLISECONDS * MILLISECOND)
            set_timer(&self.timers, &fetch.timer, min(self.now + waited, fetch.deadline))

    cdef void ask_next(self, Fetch* fetch, uint64_t delay) noexcept nogil:
        """Ask the next upstream, or fail the fetch if none is left and no attempt is open.

        The one after it is asked after `delay`, or if that is 0 after its own hedge delay. Earlier attempts stay open,
        and the first good reply wins.
        """
        cdef UpstreamState* upstream
        cdef uint64_t timeout = fetch.servers.timeout
        cdef int left
        while fetch.asked < fetch.order_size:
            upstream = fetch.servers.upstreams[fetch.order[fetch.asked]]
            fetch.asked += 1
            if self.ask(fetch, upstream, True, upstream.by_datagram):
                left = fetch.order_size - fetch.asked
                delay = min(delay or hedge_delay(upstream), timeout // (2 + left)) if left else timeout // 2
                set_timer(&self.timers, &fetch.timer, min(self.now + delay, fetch.deadline))
                return
        if fetch.attempts == NULL:
            self.finish(fetch, False)

    cdef void repeat(self, Fetch* fetch) noexcept nogil:
        """Send the oldest of the open UDP queries again, as a datagram may simply have been lost."""
        cdef Attempt* attempt = fetch.attempts
        cdef int datagrams = 0
        set_timer(&self.timers, &fetch.timer, fetch.deadline)
        while attempt:
            datagrams += attempt.port != NULL
            attempt = attempt.next
        attempt = fetch.attempts  # new attempts go in before this one
        while attempt:
            if attempt.port:
                datagrams -= 1
                if datagrams < MOST_REPEATED:
                    self.ask(fetch, attempt.upstream, attempt.edns, True)
            attempt = attempt.next

    cdef bint fall_back(self, Cursor miss, bint may_be_stale) noexcept nogil:
        """Make the answer for a miss that no upstream answers: the cached one, even if it is stale, or a failure.

        Returns False if the cached one is still fresh, as after a failed refresh.
        """
        cdef bint is_cached = find_answer(self.cache, key_in(miss), True, self.answer) != NULL
        if is_cached and not has_expired(self.answer, self.now):
            return False
        if not (is_cached and may_be_stale and make_stale(self.answer, self.now)):
            write_failure(miss, codes.RCODE_SERVFAIL, self.now, self.answer)
        return True

    cdef void finish(self, Fetch* fetch, bint has_answer) noexcept nogil:
        """End the fetch's attempts, and deliver its answer once the firewall has it.

        An upstream is silent if it has replied to no query at all since an attempt that is older than SHORTEST_WAIT.
        One that is slow for only this name is not.
        """
        cdef Attempt* attempt
        cdef Attempt* older
        cdef UpstreamState* upstream
        clear_timer(&self.timers, &fetch.timer)
        while fetch.attempts:
            attempt, upstream, older = fetch.attempts, fetch.attempts.upstream, fetch.attempts.next
            while older and older.upstream != upstream:  # of an upstream's attempts, only the oldest counts
                older = older.next
            if older == NULL and upstream.replied_at < attempt.sent and attempt.sent + SHORTEST_WAIT < self.now:
                note_silence(upstream, blamed_name(attempt, True), attempt.sent, self.now)
                if not has_answer and fetch.purpose == FOR_CLIENTS:
                    self.probe(fetch, upstream)
            elif older == NULL and not has_answer:
                note_timeout(upstream)
            if attempt.port == NULL:
                append(&self.waiters.for_trio, new_item(STREAM_CANCEL, NOTHING, attempt.ticket, upstream.number))
            self.end(attempt)
        cdef bint is_new = fetch.purpose != FOR_PROBE and (has_answer or self.fall_back(miss_of(fetch), True))
        if is_new and self.fills_sets and fetch.purpose == FOR_CLIENTS and concerns_firewall(self.answer):
            fetch.ticket = self.new_ticket(fetch)
            if append(&self.waiters.for_trio, new_item(FOR_FIREWALL, whole(self.answer), fetch.ticket, 0)):
                return
        self.deliver(fetch, self.answer, is_new)

    cdef void deliver(self, Fetch* fetch, const Answer* answer, bint is_new) noexcept nogil:
        """Cache the answer if it is new, give it to the waiters, and free the fetch."""
        cdef Fetch** link = &self.buckets[fetch.key & BUCKET_MASK]
        if is_new:
            store_answer(self.cache, answer)
        if fetch.has_claim:
            release_key(self.cache, fetch.key)
        self.waiter_count -= fetch.waiters.count
        while fetch.waiters.first:
            self.waiters.respond(pop(&fetch.waiters), answer)
        while link[0] != fetch:
            link = &link[0].next
        link[0] = fetch.next
        clear_timer(&self.timers, &fetch.timer)
        self.count -= 1
        self.count_for_clients -= fetch.purpose == FOR_CLIENTS
        fetch.servers.fetches -= 1
        free(fetch)

    cdef void probe(self, const Fetch* fetch, UpstreamState* upstream) noexcept nogil:
        """Find out whether an upstream that was silent forwards our queries back to us.

        A query that comes back joins its own fetch, so a loop looks like silence. A probe's name has a special first
        label, which `take_miss` recognises.
        """
        cdef uint8_t miss[MAX_MISS]
        cdef uint8_t head[MISS_HEAD]
        cdef Writer writer = writer_into(miss, MAX_MISS)
        if upstream.probed_at and (self.now - upstream.probed_at) // MILLISECOND < PROBE_MILLISECONDS:
            return
        memset(head, 0, MISS_HEAD)
        put(&writer, head, MISS_HEAD)
        put(&writer, upstream.probe_label, PROBE_LABEL)
        put(&writer, miss_of(fetch).at + MISS_HEAD, fetch.miss_size - MISS_HEAD)
        cdef Cursor written = cursor_over(miss, MAX_MISS - writer.left)
        cdef Fetch* probe = NULL if writer.full else self.start(written, fetch.servers, FOR_PROBE)
        if probe:
            upstream.probed_at, probe.has_claim = self.now, True
            set_timer(&self.timers, &probe.timer, self.now + fetch.servers.timeout // 2)
            self.ask(probe, upstream, True, upstream.by_datagram)

    cdef uint64_t new_ticket(self, const Fetch* fetch) noexcept nogil:
        """Return a number that is never used again, and that leads to the fetch's bucket."""
        self.tickets += 1
        return self.tickets << BUCKET_BITS | fetch.key & BUCKET_MASK

    cdef bint ask(self, Fetch* fetch, UpstreamState* upstream, bint edns, bint by_datagram) noexcept nogil:
        """Open an attempt. Returns False if there is no descriptor or memory for it. This never ends the fetch."""
        cdef Attempt* attempt = <Attempt*>malloc(sizeof(Attempt))
        cdef int error = ENOMEM
        note_query(upstream, self.now)
        if attempt:
            attempt.fetch, attempt.miss, attempt.upstream, attempt.port = fetch, miss_of(fetch), upstream, NULL
            attempt.sent, attempt.edns, attempt.is_first = self.now, edns, fetch.asked == 1
            error = self.ports.add(attempt, self.now) if by_datagram else self.ask_on_stream(attempt)
        if error:
            free(attempt)
            note_failure(upstream, SYSTEM_ERROR, error, self.now)
            return False
        attempt.next, fetch.attempts = fetch.attempts, attempt
        return True

    cdef int ask_on_stream(self, Attempt* attempt) noexcept nogil:
        """Leave the attempt's query for trio's thread. Returns 0 or an errno."""
        cdef uint8_t room[MAX_QUERY]
        cdef int query_id = self.ports.random_id()
        if query_id < 0:
            return errno
        cdef Cursor query = cursor_over(room, write_query(attempt.miss, query_id, attempt.edns, room))
        attempt.ticket = self.new_ticket(<Fetch*>attempt.fetch)
        cdef Item* item = new_item(STREAM_QUERY, query, attempt.ticket, attempt.upstream.number)
        return 0 if append(&self.waiters.for_trio, item) else ENOMEM

    cdef void take_reply(self, Attempt* attempt, Cursor reply) noexcept nogil:
        """Process a reply that has the attempt's id."""
        cdef Fetch* fetch = <Fetch*>attempt.fetch
        cdef UpstreamState* upstream = attempt.upstream
        cdef bint edns = attempt.edns, by_datagram = attempt.port != NULL
        cdef int rcode = 0
        cdef Fault fault = check_reply(miss_of(fetch), reply, &fetch.servers.reply_rules, self.now, self.answer, &rcode)
        if fault == UNRELATED and by_datagram:  # it may be forged, so the wait goes on
            return
        if fault == UNRELATED or fault == MALFORMED or fault == TRUNCATED and not by_datagram:
            self.fail(attempt, UNRELATED_REPLY if fault == UNRELATED else MALFORMED_REPLY, 0)
            return
        upstream.replied_at = self.now
        if fault == NO_FAULT:
            note_answer(upstream, attempt.sent, self.now)
            self.end(attempt)
            self.finish(fetch, True)
        elif fault == TRUNCATED or fault == NO_EDNS and edns:
            self.end(attempt)
            if not self.ask(fetch, upstream, edns and fault != NO_EDNS, by_datagram and fault != TRUNCATED):
                self.ask_next(fetch, 0)
        else:
            self.refuse(attempt, ERROR_REPLY, rcode, rcode == codes.RCODE_SERVFAIL)

    cdef void refuse(self, Attempt* attempt, Cause cause, int code, bint of_the_name) noexcept nogil:
        """End an attempt that got an error reply. `of_the_name` says that a dead domain gives such errors."""
        cdef Fetch* fetch = <Fetch*>attempt.fetch
        note_error(attempt.upstream, cause, code, blamed_name(attempt, of_the_name), self.now)
        self.end(attempt)
        self.ask_next(fetch, 0)

    cdef void fail(self, Attempt* attempt, Cause cause, int detail) noexcept nogil:
        cdef Fetch* fetch = <Fetch*>attempt.fetch
        note_failure(attempt.upstream, cause, detail, self.now)
        self.end(attempt)
        self.ask_next(fetch, 0)

    cdef void end(self, Attempt* attempt) noexcept nogil:
        cdef Attempt** link = &(<Fetch*>attempt.fetch).attempts
        while link[0] != attempt:
            link = &link[0].next
        link[0] = attempt.next
        if attempt.port:
            self.ports.settle(attempt)
        free(attempt)


cdef Cursor NOTHING = cursor_over(NULL, 0)


cdef inline Cursor miss_of(const Fetch* fetch) noexcept nogil:
    return cursor_over(<const uint8_t*>(fetch + 1), fetch.miss_size)


cdef inline Cursor whole(const Answer* answer) noexcept nogil:
    return cursor_over(<const uint8_t*>answer, answer_size(answer))


cdef uint64_t blamed_name(const Attempt* attempt, bint may_be_dead) noexcept nogil:
    """Return a hash of the name for which the attempt failed, or 0 if that is not to be held against the upstream.

    An upstream that is asked only after another gets mostly the names that are dead. A loop probe is for one too.
    """
    cdef uint64_t hash = 0
    cdef size_t at
    if may_be_dead and not attempt.is_first:
        return 0
    for at in range(MISS_HEAD, attempt.miss.left - 4):
        hash = hash * 257 + attempt.miss.at[at]
    return hash << 1 | 1


cdef uint64_t choose_order(Fetch* fetch, uint64_t now) noexcept nogil:
    """Rank the set's upstreams for the fetch, and return the best one's hedge delay.

    The best comes first, unless another has had no query for RETRY_MILLISECONDS.
    """
    cdef UpstreamState** upstreams = fetch.servers.upstreams
    cdef int number, place
    fetch.order_size = fetch.servers.count
    for number in range(fetch.order_size):
        place = number
        while place and ranks_before(upstreams[number], upstreams[fetch.order[place - 1]]):
            fetch.order[place] = fetch.order[place - 1]
            place -= 1
        fetch.order[place] = number
    cdef uint64_t delay = hedge_delay(upstreams[fetch.order[0]])
    for place in range(fetch.order_size - 1, 0, -1):
        if (now - upstreams[fetch.order[place]].asked_at) // MILLISECOND > RETRY_MILLISECONDS:
            for number in range(place, 0, -1):
                fetch.order[number - 1], fetch.order[number] = fetch.order[number], fetch.order[number - 1]
            break
    return delay
