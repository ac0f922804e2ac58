"""The groups of clients, laid out for the engine."""

from array import array

import msgspec

from shm.manifest import GroupEntry

from libc.stdint cimport uint16_t, uint64_t
from libc.stdlib cimport calloc, free

from shm.board.counters cimport GROUP_SLOTS
from shm.primitives.native cimport address_of
from shm.routes.trie cimport UNMATCHED, Router


cdef class GroupTable:
    """`trie` is the manifest's `group_trie` as a RouteTable, or None. `others` is the GroupEntry of group 0."""

    def __init__(self, manifest, trie, others):
        cdef Group* group
        entries = [others, *msgspec.msgpack.decode(manifest.groups or b"\x90", type=list[GroupEntry])]
        slots = {name: slot for slot, name in enumerate(manifest.group_slots)}
        self.names, self.arrays = [entry.name for entry in entries], {}
        self.table.groups = <Group*>calloc(len(entries), sizeof(Group))
        if not self.table.groups:
            raise MemoryError
        if trie:
            self.router = Router(trie, UNMATCHED)
            self.table.trie = &self.router.routing
        ids = sorted([(digest, number) for number, entry in enumerate(entries) for digest in entry.ids])
        self.ids = memoryview(array("Q", [word for pair in ids for word in pair]))
        self.table.ids, self.table.id_count = <const uint64_t*>address_of(self.ids), len(ids)
        self.list_set(())
        for entry in entries:
            group = &self.table.groups[self.table.count]
            group.lists = self.list_set(lists_of(entry, manifest.lists))
            group.servers, group.private_servers = entry.servers, entry.private_servers
            group.query_interval = entry.queries_per_second and 1000000000 // entry.queries_per_second
            group.paused_until = max(manifest.pauses.get("", 0), manifest.pauses.get(entry.name, 0))
            group.slot, group.number = slots.get(entry.name, 0) % GROUP_SLOTS, self.table.count
            self.table.paused_until = max(self.table.paused_until, group.paused_until)
            self.table.count += 1

    def __dealloc__(self):
        free(self.table.groups)

    @property
    def list_sets(self):
        """The numbers of each set's lists."""
        return list(self.arrays)

    cdef ListSet list_set(self, tuple numbers) except *:
        number, memory = self.arrays.setdefault(numbers, (len(self.arrays), memoryview(array("H", numbers))))
        return ListSet(<const uint16_t*>address_of(memory), len(numbers), number)


cdef tuple lists_of(entry, list lists):
    if entry.lists is None:
        return tuple([number for number, each in enumerate(lists) if each.everyone])
    wanted = {-1, *entry.lists}
    return tuple([number for number, each in enumerate(lists) if each.position in wanted])
