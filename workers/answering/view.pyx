"""One generation, mapped and laid out for the engine."""

import hashlib
import time
from functools import partial

from shm.dnssec.hashing import load_hash
from shm.domain_rules import domain_rules_of, set_ids
from shm.manifest import GroupEntry
from shm.names.journal import FORMAT as JOURNAL_FORMAT
from shm.names.serials import FORMAT as SERIALS_FORMAT
from shm.routes.writer import POPS_FORMAT, PopsHead, steering_of
from shm.segment import Segment, SegmentError
from workers.addresses import pack_client
from workers.answering.regex_matcher import NO_REGEXES, Matcher, compile_by_purpose
from workers.signing.signer import load_signer

from libc.stdint cimport uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from shm.blocklist.index cimport BlockIndex
from shm.board.counters cimport LABEL_SLOTS
from shm.dnssec.chain cimport Chain
from shm.names.table cimport NameTable
from shm.primitives.address_set cimport fill_set
from shm.primitives.cursor cimport cursor_over
from shm.primitives.name cimport key_from_bytes
from shm.primitives.native cimport address_of
from shm.primitives.records cimport records_of
from shm.routes.trie cimport Router, RouteTable
from workers.answering.domain_table cimport GENERAL_ID, NO_SERVERS, DomainTable
from workers.answering.groups cimport GroupTable
from workers.answering.regex_filter cimport FOR_ADDRESSES, FOR_REWRITES, PURPOSES, RegexFilter


cdef class View:
    """One generation's segments, which stay mapped for as long as the view lives.

    Whatever the `previous` view has already mapped or compiled is shared with it.
    """

    def __init__(self, directory, manifest, View previous=None, NameTable names=None):
        """`names` takes the place of the generation's name table."""
        cdef Generation* generation = &self.generation
        self.directory, self.manifest = directory, manifest
        self.mapped, self.compiled = {}, {}
        generation.lists = <RuleList*>calloc(len(manifest.lists) + 1, sizeof(RuleList))
        generation.routes = <Route*>calloc(len(manifest.routes) + 1, sizeof(Route))
        if not generation.lists or not generation.routes:
            raise MemoryError

        key_from_bytes(manifest.hash_key, &generation.key)
        base = self.map(directory / manifest.names_base, NameTable, previous) if manifest.names_base else None
        self.names = names or self.map(directory / manifest.names, partial(NameTable, base=base), previous)
        open_journal = partial(open_arrays, JOURNAL_FORMAT, 0)
        self.journal = [self.map(directory / each, open_journal, previous) for each in manifest.journal]
        generation.names = self.names.table
        generation.has_names = generation.names.nodes_size or generation.names.base != NULL
        generation.suffix_depths = generation.names.ancestor_depths
        generation.soa = records_of(manifest.soa)
        generation.block_soa = records_of(manifest.block_soa)
        generation.ns = records_of(manifest.ns)
        generation.discovery = records_of(manifest.discovery)
        generation.identity = cursor_over(<bytes>manifest.identity, len(manifest.identity))
        generation.when_all_down = manifest.when_all_down
        if manifest.lacks_names:
            types = range(64) if manifest.unread_types is None else manifest.unread_types
            generation.unread_types = sum([<uint64_t>1 << <int>each for each in range(64) if each in types])
        generation.forwards_other_types = manifest.forwards_other_types
        generation.has_one_pointer = manifest.has_one_pointer
        generation.max_answers = manifest.max_answers
        fill_set(&generation.drained, [(each, each) for each in sorted(map(pack_client, manifest.drains.addresses))])
        self.add_groups(directory, previous)
        self.add_lists(directory, previous)
        self.add_regex_rules(previous)
        self.add_routes(directory, previous)
        self.add_serials(directory, previous)
        if manifest.signed_zones:
            self.add_signed_zones(directory, previous)
        fill_set(&generation.trusted, manifest.trusted)
        fill_set(&generation.proxies, manifest.proxies)
        fill_set(&generation.secondaries, manifest.transfers.allowed)
        fill_set(&generation.primaries, manifest.primaries)
        generation.takes_updates = manifest.takes_updates
        generation.has_key = bool(manifest.transfers.all_keys)
        self.add_forwarding(previous)
        limits = manifest.limits
        generation.response_interval = limits.responses_per_second and 1000000000 // limits.responses_per_second
        generation.slip = limits.slip
        key_from_bytes(limits.cookie_secret, &generation.cookie_key)

    def __dealloc__(self):
        free(self.generation.lists)
        free(self.generation.routes)
        free(self.generation.chains)
        free(self.generation.drained.ranges)
        free(self.generation.trusted.ranges)
        free(self.generation.proxies.ranges)
        free(self.generation.secondaries.ranges)
        free(self.generation.primaries.ranges)
        free(self.generation.private_addresses.ranges)

    def pops(self, route_number):
        return self.mapped[self.manifest.routes[route_number].pops].head(PopsHead)

    @property
    def explain_token(self):
        """The secret with which `explain` has a worker forward a query as it would for another client."""
        return hashlib.blake2s(b"explain", key=self.manifest.hash_key, digest_size=16).digest()

    def group_name(self, number):
        return self.groups.names[number]

    def domain_rule(self, number):
        return self.domains.rules[number]

    def regex_rule(self, purpose, list_number, regex_number):
        return self.regex_filters[purpose].matcher.lists[list_number][0].regex_rules[regex_number]

    cdef object map(self, path, kind, View previous):
        """Return the segment at `path`, opening it with `kind` unless this view or the previous one has it already."""
        if path.name not in self.mapped:
            self.mapped[path.name] = previous and previous.mapped.get(path.name) or kind(path)
        return self.mapped[path.name]

    cdef int add_lists(self, directory, View previous) except -1:
        cdef RuleList* rules
        cdef BlockIndex index
        for entry in self.manifest.lists:
            index = self.map(directory / entry.segment, BlockIndex, previous)
            rules = &self.generation.lists[self.generation.list_count]
            rules.index = index.index
            rules.allows, rules.mode, rules.forces_mode = entry.allows, entry.mode, entry.forces_mode
            rules.ipv4, rules.ipv6 = records_of(entry.ipv4), records_of(entry.ipv6)
            rules.label_slot, rules.rewrite_slot = entry.label_slot % LABEL_SLOTS, entry.rewrite_slot % LABEL_SLOTS
            rules.precedes_rewrites = entry.allows or entry.position < 0
            self.generation.suffix_depths |= rules.index.below_depths | rules.index.rewrite_below_depths
            self.generation.has_rewrites |= rules.index.rewrite_self_depths | rules.index.rewrite_below_depths != 0
            self.generation.has_address_rules |= rules.index.network_filter != NULL
            self.generation.list_count += 1
            known = previous and previous.compiled.get(entry.segment)
            self.compiled[entry.segment] = known or compile_by_purpose(index.regex_rules)
        return 0

    cdef int add_regex_rules(self, View previous) except -1:
        cdef RegexFilter regex_filter
        cdef int purpose
        self.regex_filters = []
        for purpose in range(<int>PURPOSES):
            sets = [(self.compiled[entry.segment][purpose], entry.allows) for entry in self.manifest.lists]
            inputs = sets, self.groups.list_sets, self.groups.names
            is_same = previous and previous.regex_filters[purpose].matcher.inputs == inputs  # its verdicts stay valid
            regex_filter = previous.regex_filters[purpose] if is_same else RegexFilter(Matcher(*inputs))
            self.regex_filters.append(regex_filter)
            self.generation.regex_rules[purpose] = &regex_filter.prefilter
            if any([compiled is not NO_REGEXES for compiled, _ in sets]):
                self.generation.has_rewrites |= purpose == FOR_REWRITES
                self.generation.has_address_rules |= purpose == FOR_ADDRESSES
        return 0

    cdef int add_groups(self, directory, View previous) except -1:
        manifest, forwarding = self.manifest, self.manifest.forwarding
        trie = self.map(directory / manifest.group_trie, RouteTable, previous) if manifest.group_trie else None
        if previous and groups_stamp(previous.manifest) == groups_stamp(manifest):
            self.groups = previous.groups
        else:
            servers = GENERAL_ID if forwarding and GENERAL_ID in set_ids(forwarding) else NO_SERVERS
            others = GroupEntry("", None, servers, forwarding.private_id if forwarding else NO_SERVERS, 0)
            self.groups = GroupTable(manifest, trie, others)
        self.generation.groups = self.groups.table
        if self.generation.groups.paused_until < time.time():  # the engine need not read the clock then
            self.generation.groups.paused_until = 0
        token = self.explain_token
        memcpy(self.generation.explain_token, <const char*>token, 16)
        return 0

    cdef int add_forwarding(self, View previous) except -1:
        cdef Generation* generation = &self.generation
        manifest, forwarding = self.manifest, self.manifest.forwarding
        is_same = previous and domains_stamp(previous.manifest) == domains_stamp(manifest)
        self.domains = previous.domains if is_same else DomainTable(domain_rules_of(manifest), manifest.hash_key)
        generation.domains = &self.domains.table
        generation.forwards = forwarding is not None
        generation.salt = forwarding.salt if forwarding else 0
        fill_set(&generation.private_addresses, forwarding.private_addresses if forwarding else [])
        return 0

    cdef int add_routes(self, directory, View previous) except -1:
        cdef Route* route
        drained = frozenset(self.manifest.drains.pops)
        for entry in self.manifest.routes:
            table = self.map(directory / entry.table, RouteTable, previous)
            pops = self.map(directory / entry.pops, partial(open_arrays, POPS_FORMAT, 3), previous)
            head, (numbers, starts, records) = pops.head(PopsHead), pops.arrays
            key = entry.table, head.default_in_table
            if key not in self.compiled:
                self.compiled[key] = previous and previous.compiled.get(key) or Router(table, head.default_in_table)
            route = &self.generation.routes[self.generation.route_count]
            route.routing = (<Router?>self.compiled[key]).routing
            route.numbers, route.number_count = <const uint16_t*>address_of(numbers), len(numbers) // 2
            route.starts, route.pop_count = <const uint32_t*>address_of(starts), len(starts) // 4
            route.pops, route.pops_size = address_of(records), len(records)
            route.default, route.has_ipv4, route.has_ipv6 = head.default, head.has_ipv4, head.has_ipv6
            route.has_aliases, route.max_answers = head.has_aliases, head.max_answers
            if head.shifts or drained:
                key = entry.pops, drained
                known = previous and previous.compiled.get(key)
                self.compiled[key] = known or steering_of(head, drained, route.pop_count)
                route.steering = <const Steering*>address_of(self.compiled[key])
            self.generation.has_alias_pops |= route.has_aliases
            self.generation.route_count += 1
        return 0

    cdef int add_signed_zones(self, directory, View previous) except -1:
        from shm.dnssec.zones import CHAINS_FORMAT  # imported late, since it brings the tables' writers

        cdef Generation* generation = &self.generation
        signed = self.manifest.signed_zones
        generation.signed_zones = (<NameTable?>self.map(directory / signed.table, NameTable, previous)).table
        generation.suffix_depths |= generation.signed_zones.ancestor_depths
        generation.chains = <Chain*>calloc(len(signed.chains) + 1, sizeof(Chain))
        if not generation.chains:
            raise MemoryError
        for file in signed.chains:
            prefixes, starts, keys = self.map(directory / file, partial(open_arrays, CHAINS_FORMAT, 3), previous).arrays
            generation.chains[generation.chain_count] = Chain(
                <const uint64_t*>address_of(prefixes), <const uint32_t*>address_of(starts),
                min(len(prefixes) // 8, len(starts) // 4), cursor_over(address_of(keys), len(keys)),
            )
            generation.chain_count += 1
        if online := signed.online:
            generation.signing_interval = max(1000000000 // online.per_second, 1)
            generation.max_signed_ttl, generation.signature_lifetime = online.max_ttl, online.lifetime
            load_signer()
        try:
            if signed.has_nsec3:
                load_hash()
        except ValueError as error:
            raise SegmentError(str(error)) from None
        return 0

    cdef int add_serials(self, directory, View previous) except -1:
        if self.manifest.serials:
            segment = self.map(directory / self.manifest.serials, partial(open_arrays, SERIALS_FORMAT, 2), previous)
            zones, serials = segment.arrays
            self.generation.zones = <const uint64_t*>address_of(zones)
            self.generation.serials = <const uint32_t*>address_of(serials)
            self.generation.zone_count = min(len(zones) // 8, len(serials) // 4)
        return 0


def groups_stamp(manifest):
    forwarding, lists = manifest.forwarding, [(entry.position, entry.everyone) for entry in manifest.lists]
    servers = forwarding and (forwarding.set_ids, forwarding.private_id)
    return manifest.groups, manifest.group_trie, manifest.group_slots, manifest.pauses, lists, servers


def domains_stamp(manifest):
    forwarding = manifest.forwarding
    return manifest.hash_key, manifest.domain_rules, forwarding and (forwarding.domains, forwarding.set_ids)


def open_arrays(form, count, path):
    segment = Segment(path, form)
    if len(segment.arrays) != count:
        raise SegmentError(f"{path}: damaged: it has the wrong number of arrays")
    return segment
