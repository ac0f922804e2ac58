"""Finds the forwarding rule for a name.

There are always rules for special names such as `home.arpa`. So that other names need not be hashed and probed at
those depths, the table keeps the depths apart by the name's last label.
"""

from shm.primitives.wire_names import ROOT, WILDCARD_LABEL

from libc.stdint cimport uint8_t, uint64_t
from libc.stdlib cimport calloc, free

from shm.primitives.name cimport Name, depth_bit, hash_name, key_from_bytes, name_from_bytes, suffix_start
from shm.primitives.records cimport records_of
from shm.primitives.siphash cimport Digest, HashKey


cdef class DomainTable:
    """`settings` is a shm.domain_rules.DomainRules whose first rule is for the root."""

    def __init__(self, settings, bytes hash_key not None):
        cdef DomainRule* rule
        self.rules = settings.rules
        count = sum([len(each.domains) for each in self.rules]) + len(settings.unprotected)
        self.table.slot_mask = (2 << count.bit_length()) - 1
        self.table.slots = <Domain*>calloc(self.table.slot_mask + 1, sizeof(Domain))
        self.table.rules = <DomainRule*>calloc(len(self.rules), sizeof(DomainRule))
        if not self.table.slots or not self.table.rules:
            raise MemoryError
        key_from_bytes(hash_key, &self.key)
        self.table.keeps_plain_names = settings.keeps_plain_names
        for number, each in enumerate(self.rules):
            rule = &self.table.rules[<size_t>number]
            rule.set_id, rule.servers, rule.protects = each.set_id, each.servers, each.protects
            rule.has_all_names, rule.is_zone = each.has_all_names, each.is_zone
            rule.ipv4, rule.ipv6 = records_of(each.ipv4), records_of(each.ipv6)
            for domain in each.domains:
                self.add(domain, number)
        for domain in settings.unprotected:
            self.add(domain, -1)

    def __dealloc__(self):
        free(self.table.slots)
        free(self.table.rules)

    cdef int add(self, bytes wire, int number) except -1:
        """Enter a domain of the rule with this number, or with -1 a domain that may have private addresses."""
        cdef bint is_wildcard = wire.startswith(WILDCARD_LABEL)
        cdef Name name
        if wire == ROOT:
            self.table.is_unprotected |= number < 0
            self.table.root = max(number, self.table.root)
            return 0
        name_from_bytes(wire[2:] if is_wildcard else wire, &name)
        hash_name(&name, &self.key, 0)
        cdef Domain* domain = slot_of(&self.table, name.digests[name.depth])
        domain.digest, domain.is_used = name.digests[name.depth], True
        self.table.depths[last_label_hash(&name)] |= depth_bit(name.depth)
        if number < 0:
            domain.is_unprotected = True
        elif is_wildcard:
            domain.below, domain.is_wildcard = number, True
        else:
            domain.own, domain.below = number, domain.below if domain.is_wildcard else number
        return 0


cdef inline uint8_t last_label_hash(const Name* name) noexcept nogil:
    cdef const uint8_t* label = name.wire + suffix_start(name, name.depth > 0)
    return label[0] * 41 + label[1] * 7 + label[label[0]] * 19


cdef inline Domain* slot_of(const Domains* table, Digest digest) noexcept nogil:
    """Return the domain's slot, or the free one where it would be."""
    cdef size_t at = digest.home
    cdef Domain* domain = &table.slots[at & table.slot_mask]
    while domain.is_used and (domain.digest.home != digest.home or domain.digest.mark != digest.mark):
        at += 1
        domain = &table.slots[at & table.slot_mask]
    return domain


cdef DomainMatch find_domain(const Domains* table, Name* name, const HashKey* key, uint64_t hashed) noexcept nogil:
    """Return the rule of the longest suffix that has one. `hashed` has the depths at which the name has digests."""
    cdef uint64_t depths = table.depths[last_label_hash(name)]
    cdef DomainMatch match = DomainMatch(0, 0, not table.is_unprotected)
    cdef const Domain* domain
    cdef int depth
    if depths & ~hashed:
        hash_name(name, key, depths)
    for depth in range(name.depth if depths else 0, 0, -1):
        if depths & depth_bit(depth):
            domain = slot_of(table, name.digests[depth])
            match.protects &= not domain.is_unprotected
            if not match.number:
                match.number, match.depth = domain.own if depth == name.depth else domain.below, depth
    if not match.number:
        match.number, match.depth = table.root, 0
    match.protects &= table.rules[match.number].protects
    return match
