from libc.stdint cimport uint8_t, uint64_t

from shm.primitives.name cimport Name
from shm.primitives.records cimport Records
from shm.primitives.siphash cimport Digest, HashKey


cdef enum:  # as in shm/domain_rules.py
    GENERAL_ID = 0
    NO_SERVERS = 1

    GENERAL_SERVERS = 0
    PRIVATE_SERVERS = 1
    OWN_SERVERS = 2
    ANSWERED_HERE = 3


cdef struct DomainRule:
    uint64_t set_id
    uint8_t servers
    uint8_t protects
    uint8_t has_all_names
    uint8_t is_zone
    Records ipv4
    Records ipv6


cdef struct Domain:
    Digest digest
    int own  # the number of the rule for the domain itself, or 0 for none
    int below  # likewise for the names below it
    uint8_t is_wildcard  # `below` is from a rule for only those names
    uint8_t is_unprotected
    uint8_t is_used


cdef struct Domains:
    DomainRule* rules
    Domain* slots  # a hash table with linear probing
    size_t slot_mask
    int root  # the number of the rule for names that no other has
    bint is_unprotected  # all names are
    bint keeps_plain_names
    uint64_t depths[256]  # for each hash of a last label, a mask of the depths of the domains that end in it


cdef struct DomainMatch:
    int number  # of the rule
    int depth
    bint protects


cdef DomainMatch find_domain(const Domains* table, Name* name, const HashKey* key, uint64_t hashed) noexcept nogil


cdef class DomainTable:
    cdef Domains table
    cdef HashKey key
    cdef readonly list rules

    cdef int add(self, bytes wire, int number) except -1
