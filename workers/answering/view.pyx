"""One generation, mapped and laid out for the engine."""

from libc.stdlib cimport calloc, free

from shm.block_index cimport BlockIndex
from shm.name cimport key_from_bytes
from shm.name_table cimport NameTable
from shm.records cimport Records
from workers.answering.exchange cimport address_from_bytes


cdef class View:
    """Keeps its segments mapped for as long as it lives. Those that `previous` has too are not mapped again."""

    def __init__(self, directory, manifest, View previous=None):
        cdef Generation* generation = &self.generation
        cdef RuleList* rules
        known = previous.mapped if previous is not None else {}
        self.manifest = manifest
        self.mapped = {}
        for name, kind in [(manifest.names, NameTable)] + [(entry.segment, BlockIndex) for entry in manifest.lists]:
            self.mapped[name] = known.get(name) or self.mapped.get(name) or kind(directory / name)

        generation.lists = <RuleList*>calloc(len(manifest.lists) + 1, sizeof(RuleList))
        generation.trusted = <AddressRange*>calloc(len(manifest.trusted) + 1, sizeof(AddressRange))
        if not generation.lists or not generation.trusted:
            raise MemoryError

        key_from_bytes(manifest.hash_key, &generation.key)
        generation.names = (<NameTable?>self.mapped[manifest.names]).table
        generation.suffix_depths = generation.names.ancestor_depths
        generation.host_soa = records_of(manifest.host_soa)
        generation.block_soa = records_of(manifest.block_soa)
        for entry in manifest.lists:
            rules = &generation.lists[generation.list_count]
            rules.index = (<BlockIndex?>self.mapped[entry.segment]).index
            rules.action = entry.action
            rules.ipv4 = records_of(entry.ipv4)
            rules.ipv6 = records_of(entry.ipv6)
            generation.suffix_depths |= rules.index.suffix_depths
            generation.list_count += 1
        for first, last in manifest.trusted:
            generation.trusted[generation.trusted_count].first = address_from_bytes(first)
            generation.trusted[generation.trusted_count].last = address_from_bytes(last)
            generation.trusted_count += 1

    def __dealloc__(self):
        free(self.generation.lists)
        free(self.generation.trusted)


cdef Records records_of(rrset) except *:
    """Points into `rrset`, which the manifest keeps alive."""
    cdef bytes wire = rrset.wire
    cdef object size = len(wire)  # converted from an object, a size past 16 bits raises rather than wraps
    return Records(wire, size, rrset.count, rrset.type)
