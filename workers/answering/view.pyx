"""One generation, mapped and laid out for the engine."""

from workers.answering.matcher import Matcher, PatternSet

from libc.stdlib cimport calloc, free

from shm.address cimport address_from_bytes
from shm.block_index cimport BlockIndex
from shm.cursor cimport Cursor, cursor_over
from shm.name cimport key_from_bytes
from shm.name_table cimport NameTable
from shm.records cimport Records, take_rrset
from workers.answering.patterns cimport Patterns


cdef class View:
    """Keeps its segments mapped for as long as it lives. What `previous` has too is not mapped or compiled again."""

    def __init__(self, directory, manifest, View previous=None):
        cdef Generation* generation = &self.generation
        self.manifest = manifest
        self.mapped, self.compiled = {}, {}
        generation.lists = <RuleList*>calloc(len(manifest.lists) + 1, sizeof(RuleList))
        generation.trusted = <AddressRange*>calloc(len(manifest.trusted) + 1, sizeof(AddressRange))
        if not generation.lists or not generation.trusted:
            raise MemoryError

        key_from_bytes(manifest.hash_key, &generation.key)
        generation.names = (<NameTable?>self.map(directory / manifest.names, NameTable, previous)).table
        generation.suffix_depths = generation.names.ancestor_depths
        generation.host_soa = records_of(manifest.host_soa)
        generation.block_soa = records_of(manifest.block_soa)
        generation.when_all_down = manifest.when_all_down
        generation.lacks_names = manifest.lacks_names
        self.add_lists(directory, previous)
        for first, last in manifest.trusted:
            generation.trusted[generation.trusted_count].first = address_from_bytes(first)
            generation.trusted[generation.trusted_count].last = address_from_bytes(last)
            generation.trusted_count += 1

    def __dealloc__(self):
        free(self.generation.lists)
        free(self.generation.trusted)

    def pattern(self, list_number, pattern_number):
        return self.patterns.matcher.lists[list_number][0].patterns[pattern_number]

    cdef object map(self, path, kind, View previous):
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
            self.generation.suffix_depths |= rules.index.below_depths
            self.generation.list_count += 1
            known = previous and previous.compiled.get(entry.segment)
            self.compiled[entry.segment] = known or (PatternSet(index.patterns) if index.patterns else NO_PATTERNS)
        sets = [(self.compiled[entry.segment], entry.allows) for entry in self.manifest.lists]
        unchanged = previous and previous.patterns.matcher.lists == sets  # and then the verdicts still hold
        self.patterns = previous.patterns if unchanged else Patterns(Matcher(sets))
        self.generation.patterns = &self.patterns.gate
        return 0


NO_PATTERNS = PatternSet([])


cdef Records records_of(bytes rrset) noexcept:
    """Points into `rrset`, which the manifest keeps alive."""
    cdef Cursor cursor = cursor_over(rrset, len(rrset))
    return take_rrset(&cursor)
