"""The stage that checks a name against the allow and block lists."""

from libc.stdint cimport uint16_t, uint64_t
from libc.string cimport memcmp

from shm.blocklist.index cimport (
    BELOW, CANCELLABLE, CANCELS, MODE_NXDOMAIN, MODE_OF_LIST, MODE_REFUSED, MODE_SINKHOLE, SELF, Index, Rule,
    find_policy, take_rule,
)
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor
from shm.primitives.name cimport MAX_DEPTH, Name, depth_bit, suffix_start
from shm.primitives.records cimport Records
from workers.answering.addresses cimport put_addresses
from workers.answering.exchange cimport STAGE_BLOCKED, Context, Exchange, suffix_offset
from workers.answering.groups cimport ListSet
from workers.answering.regex_filter cimport Verdict, find_verdict, may_outrank
from workers.answering.view cimport Generation, RuleList
from workers.wire.reply cimport put_negative_soa


cdef Ruling check_lists(
    const Context* context, const Exchange* exchange, const Name* name, uint16_t qtype, Match* match
) noexcept nogil:
    """Find the winning rule for a name in the client's lists, put it in `match`, and return what it decides.

    The highest rank wins. Within a rank, an exact rule comes first, then the rule with the longest suffix, then a regex
    rule. If rules still tie, the earlier list wins.
    """
    cdef const Generation* generation = context.generation
    cdef Verdict verdict
    cdef int number
    match.rank = match.regex_number = -1
    for number in range(exchange.lists.count):
        match_index(generation, &exchange.lists, exchange.lists.lists[number], name, match)
    if may_outrank(generation.regex_rules, exchange.lists.number, name, match.rank):
        if not find_verdict(generation.regex_rules, exchange.lists.number, name, qtype, context.may_wait, &verdict):
            return UNDECIDED
        if verdict.rank > match.rank and not is_localhost(name):
            match.rank, match.depth = verdict.rank, name.depth
            match.list_number, match.regex_number = verdict.list_number, verdict.regex_number
            match.rule.kind, match.rule.mode = SELF, MODE_OF_LIST
            match.rule.ipv4.count = match.rule.ipv6.count = 0
    return UNLISTED if match.rank < 0 else ALLOWED if match.rank & 1 else BLOCKED


cdef inline void match_index(
    const Generation* generation, const ListSet* lists, int number, const Name* name, Match* best
) noexcept nogil:
    """Update `best` if the index of the list with this number has a better rule for the name."""
    cdef const RuleList* rules = &generation.lists[number]
    cdef uint64_t depths = rules.index.self_depths
    cdef int reach = SELF, depth, rank, closeness
    cdef Cursor policy
    cdef Rule rule
    for depth in range(name.depth, 0, -1):
        if depths & depth_bit(depth):
            policy = find_policy(&rules.index, name.digests[depth])
            while take_rule(&policy, &rule):
                if not rule.kind & reach or rule.kind & CANCELS:
                    continue
                rank = rule.kind >> 2 & 3 | rules.allows
                closeness = depth if rule.kind & BELOW else MAX_DEPTH + 1
                if rank > best.rank or rank == best.rank and closeness > best.closeness:
                    if not (rule.kind & CANCELLABLE and is_cancelled(generation, lists, name, depth, rule.kind)):
                        best.rank, best.closeness, best.depth = rank, closeness, depth
                        best.list_number = number
                        best.rule = rule
        reach, depths = BELOW, rules.index.below_depths


cdef inline bint is_cancelled(
    const Generation* generation, const ListSet* lists, const Name* name, int depth, int kind
) noexcept nogil:
    """Return whether any list has a $badfilter rule that cancels a rule of this kind for the suffix at `depth`."""
    cdef const Index* index
    cdef Cursor policy
    cdef Rule rule
    cdef int number
    for number in range(lists.count):
        index = &generation.lists[lists.lists[number]].index
        if index.cancel_depths & depth_bit(depth):
            policy = find_policy(index, name.digests[depth])
            while take_rule(&policy, &rule):
                if rule.kind == kind | CANCELS:
                    return True
    return False


cdef inline bint is_localhost(const Name* name) noexcept nogil:
    """Return whether the name is localhost.localdomain, or at or below localhost.

    Such names are never blocked. No index contains them, but a regex rule may match them.
    """
    cdef int start = suffix_start(name, 1) if name.depth else 0
    if name.size == 23 and memcmp(name.wire, b"\x09localhost\x0blocaldomain", 23) == 0:
        return True
    return name.size - start == 11 and memcmp(name.wire + start, b"\x09localhost", 11) == 0


cdef void note_match(Exchange* exchange, const Match* match) noexcept nogil:
    """Record the matching rule in the exchange's Reason, for `explain`."""
    exchange.reason.list_number = match.list_number
    exchange.reason.regex_number = match.regex_number
    exchange.reason.matched_depth = match.depth
    exchange.reason.covers_subdomains = match.rule.kind & BELOW != 0


cdef void answer_blocked(Context* context, Exchange* exchange, const Match* match) noexcept nogil:
    cdef const RuleList* rules = &context.generation.lists[match.list_number]
    cdef int mode = rules.mode if rules.forces_mode or match.rule.mode == MODE_OF_LIST else match.rule.mode
    cdef int qtype = exchange.query.qtype
    cdef const Records* own = &match.rule.ipv4 if qtype == codes.TYPE_A else &match.rule.ipv6
    cdef Records sinkhole = rules.ipv4 if qtype == codes.TYPE_A else rules.ipv6
    exchange.reason.stage, exchange.label_slot = STAGE_BLOCKED, rules.label_slot
    exchange.reply.extended_error = codes.EXTENDED_BLOCKED
    if mode == MODE_REFUSED:
        exchange.reply.rcode = codes.RCODE_REFUSED
        return
    if mode == MODE_NXDOMAIN:
        exchange.reply.rcode = codes.RCODE_NXDOMAIN
    elif mode == MODE_SINKHOLE and (qtype == codes.TYPE_A or qtype == codes.TYPE_AAAA):
        if own.count:
            sinkhole.data, sinkhole.size, sinkhole.count = own.data, own.size, own.count
        if put_addresses(context, exchange, &sinkhole, True):
            return
    put_negative_soa(&exchange.reply, suffix_offset(exchange, match.depth), &context.generation.block_soa)
