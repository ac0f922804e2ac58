from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from shm.blocklist.index cimport Index
from shm.dnssec.chain cimport Chain
from shm.names.table cimport NameTable, Table
from shm.primitives.address_set cimport AddressSet
from shm.primitives.cursor cimport Cursor
from shm.primitives.records cimport Records
from shm.primitives.siphash cimport HashKey
from shm.routes.trie cimport Routing
from workers.answering.domain_table cimport Domains, DomainTable
from workers.answering.groups cimport Groups, GroupTable
from workers.answering.regex_filter cimport Prefilter


cdef enum:  # shm.manifest.WhenAllDown
    RETURN_ALL = 0
    RETURN_EMPTY = 1
    FALL_THROUGH = 2


cdef struct RuleList:
    Index index
    bint allows
    int mode
    bint forces_mode
    bint precedes_rewrites  # a name that it has a rule for is not rewritten
    uint16_t label_slot
    uint16_t rewrite_slot
    Records ipv4
    Records ipv6


cdef enum:
    ALL_CLIENTS = 10000  # shm.routes.writer.ALL_CLIENTS


cdef struct Steering:  # of one PoP
    uint16_t target  # the PoP that it passes some of its clients to
    uint16_t share  # how many of ALL_CLIENTS
    uint16_t is_drained


cdef struct Route:  # shm/routes/writer.py describes the arrays
    Routing routing
    const uint16_t* numbers
    size_t number_count
    const uint32_t* starts
    size_t pop_count
    const uint8_t* pops
    size_t pops_size
    uint16_t default
    bint has_ipv4
    bint has_ipv6
    bint has_aliases
    int max_answers
    const Steering* steering  # NULL if no PoP is shifted or drained


# All that the engine reads of one generation. The View that contains it keeps its pointers valid.
cdef struct Generation:
    HashKey key
    uint64_t suffix_depths  # a mask of the depths at which any table probes a name's suffixes
    Table names
    bint has_names
    Table signed_zones  # without nodes if there are none
    Chain* chains  # each with all the links of one segment
    size_t chain_count
    uint64_t signing_interval  # in nanoseconds, for a budget; 0 if no zone is signed online
    uint32_t max_signed_ttl
    uint32_t signature_lifetime
    RuleList* lists
    int list_count
    const Prefilter* regex_rules[3]  # by Purpose
    bint has_rewrites  # any list has
    bint has_address_rules
    Route* routes
    size_t route_count
    bint has_alias_pops
    AddressSet drained
    int max_answers  # of a host
    const uint64_t* zones
    const uint32_t* serials
    size_t zone_count
    AddressSet trusted
    AddressSet proxies
    AddressSet secondaries
    AddressSet primaries
    bint takes_updates
    bint has_key  # a TSIG key is configured
    bint forwards
    uint64_t salt
    const Domains* domains
    AddressSet private_addresses  # those that rebinding protection drops
    Groups groups
    uint8_t explain_token[16]
    uint64_t response_interval  # in nanoseconds; 0 for no limit
    int slip
    HashKey cookie_key
    Cursor identity
    Records soa
    Records block_soa
    Records ns
    Records discovery  # the SVCB records of _dns.resolver.arpa
    int when_all_down
    uint64_t unread_types  # a mask of the types that unread sources may add to zones; bit 0 stands for those above 63
    bint forwards_other_types
    bint has_one_pointer


cdef class View:
    cdef Generation generation
    cdef readonly object directory, manifest
    cdef readonly NameTable names
    cdef readonly list journal
    cdef dict mapped, compiled
    cdef list regex_filters
    cdef DomainTable domains
    cdef GroupTable groups

    cdef object map(self, path, kind, View previous)
    cdef int add_lists(self, directory, View previous) except -1
    cdef int add_regex_rules(self, View previous) except -1
    cdef int add_groups(self, directory, View previous) except -1
    cdef int add_forwarding(self, View previous) except -1
    cdef int add_routes(self, directory, View previous) except -1
    cdef int add_signed_zones(self, directory, View previous) except -1
    cdef int add_serials(self, directory, View previous) except -1


cdef inline uint32_t serial_of(const Generation* generation, uint64_t zone) noexcept nogil:
    """Return the serial of the zone with this id, or 1 if it has none."""
    cdef size_t low = 0, high = generation.zone_count, middle
    while low < high:
        middle = (low + high) >> 1
        if generation.zones[middle] < zone:
            low = middle + 1
        else:
            high = middle
    return generation.serials[low] if low < generation.zone_count and generation.zones[low] == zone else 1
