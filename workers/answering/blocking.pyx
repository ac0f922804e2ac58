"""The stage that holds a name against the allow and block lists."""

from shm.block_index cimport EXACT_MATCH, NO_MATCH, match_name
from workers.answering.exchange cimport STAGE_BLOCKED, Exchange
from workers.answering.view cimport ACTION_ALLOW, ACTION_NXDOMAIN, ACTION_REFUSED, ACTION_SINKHOLE, Generation, RuleList
from workers.wire cimport codes
from workers.wire.reply cimport Reply


cdef bint answer_blocked(const Generation* generation, Exchange* exchange) noexcept nogil:
    """False if the name is allowed, or in no list."""
    cdef const RuleList* rules = deciding_list(generation, exchange)
    cdef Reply* reply = &exchange.reply
    if rules == NULL or rules.action == ACTION_ALLOW:
        return False

    exchange.reason.stage = STAGE_BLOCKED
    reply.extended_error = codes.EXTENDED_BLOCKED
    if rules.action == ACTION_REFUSED:
        reply.rcode = codes.RCODE_REFUSED
        return True

    reply.authoritative = True
    if rules.action == ACTION_NXDOMAIN:
        reply.rcode = codes.RCODE_NXDOMAIN
    elif rules.action == ACTION_SINKHOLE and exchange.query.qtype == codes.TYPE_A:
        reply.answer = rules.ipv4
    elif rules.action == ACTION_SINKHOLE and exchange.query.qtype == codes.TYPE_AAAA:
        reply.answer = rules.ipv6
    if reply.answer.count == 0:
        reply.soa = generation.block_soa
        reply.soa_depth = exchange.reason.matched_depth
    return True


cdef inline const RuleList* deciding_list(const Generation* generation, Exchange* exchange) noexcept nogil:
    """Any allow rule wins; then an exact rule, then the longest suffix, then the earlier list."""
    cdef const RuleList* rules = NULL
    cdef int best = NO_MATCH, match, number
    for number in range(generation.list_count):
        match = match_name(&generation.lists[number].index, &exchange.query.name)
        if match > best or match != NO_MATCH and generation.lists[number].action == ACTION_ALLOW:
            best = match
            rules = &generation.lists[number]
            exchange.reason.list_number = number
            exchange.reason.covers_subdomains = match != EXACT_MATCH
            exchange.reason.matched_depth = exchange.query.name.depth if match == EXACT_MATCH else match
            if rules.action == ACTION_ALLOW:
                break
    return rules
