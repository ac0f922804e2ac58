"""The stage that answers from local names and zones."""

from shm.name cimport Name, depth_bit
from shm.name_table cimport OPEN_ZONE, OWN, WILDCARD, ZONE, Node, find_node, find_rrset
from workers.answering.exchange cimport STAGE_LOCAL, STAGE_ZONE, Exchange, Reason
from workers.answering.view cimport Generation
from workers.wire cimport codes
from workers.wire.reply cimport Reply


cdef struct Surroundings:
    bint exists  # the name has a node, if only because of names below it
    Node holder  # the name's own node, or else that of the closest wildcard
    int holder_depth
    Node apex  # of the closest zone
    int apex_depth


cdef bint answer_locally(const Generation* generation, Exchange* exchange, bint trusted) noexcept nogil:
    """False if the query is left for later stages."""
    cdef Surroundings found
    cdef Reply* reply = &exchange.reply
    cdef Reason* reason = &exchange.reason
    survey(generation, &exchange.query.name, &found)
    cdef bint in_zone = found.apex_depth >= 0
    reason.zone_depth = found.apex_depth

    if found.holder_depth >= 0 and (in_zone or trusted):
        reason.stage = STAGE_LOCAL
        reason.matched_depth = found.holder_depth
        reason.covers_subdomains = found.holder_depth < exchange.query.name.depth
        reply.answer = find_rrset(&found.holder, WILDCARD if reason.covers_subdomains else OWN, exchange.query.qtype)
    elif in_zone and found.exists:  # an empty non-terminal: NXDOMAIN would deny the names below it (RFC 8020)
        reason.stage = STAGE_ZONE
    elif in_zone and not found.apex.roles & OPEN_ZONE:
        reason.stage = STAGE_ZONE
        reply.rcode = codes.RCODE_NXDOMAIN
    else:
        return False

    reply.authoritative = True
    if reply.answer.count == 0:
        reply.soa = find_rrset(&found.apex, ZONE | OPEN_ZONE, codes.TYPE_SOA) if in_zone else generation.host_soa
        reply.soa_depth = found.apex_depth if in_zone else exchange.query.name.depth
    return True


cdef inline void survey(const Generation* generation, const Name* name, Surroundings* found) noexcept nogil:
    """Walk from the name towards the root."""
    cdef Node node
    cdef int depth
    cdef bint whole
    found.exists = False
    found.holder_depth = found.apex_depth = -1
    for depth in range(name.depth, -1, -1):
        whole = depth == name.depth
        if not (whole or generation.names.ancestor_depths & depth_bit(depth)):
            continue
        if not find_node(&generation.names, name, depth, &node):
            continue
        found.exists |= whole
        if found.holder_depth < 0 and node.roles & (OWN if whole else WILDCARD):
            found.holder = node
            found.holder_depth = depth
        if found.apex_depth < 0 and node.roles & (ZONE | OPEN_ZONE):
            found.apex = node
            found.apex_depth = depth
        if found.holder_depth >= 0 and found.apex_depth >= 0:
            break
