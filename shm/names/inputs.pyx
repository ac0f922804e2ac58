"""The packed entries that a name table is made from, read in place.

The inputs count as one long array, so that a 32-bit position names any entry. For an overlay, that array begins with
the inputs of its base table, in pieces that are either kept or removed, and the added pieces follow.
"""

from libc.stdint cimport UINT32_MAX, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc

from shm.names.entries cimport HEADING, SOURCED, Entry, take_entry
from shm.names.reverse cimport write_reverse_name
from shm.names.table cimport HOST, HOSTS_BELOW, OWN, ROUTE, STAR
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u8
from shm.primitives.name cimport is_same
from shm.primitives.native cimport address_of


cdef enum LayerGroup:
    # Within each of these groups of a name's records, the highest layer hides the lower ones.
    ADDRESSES = 0
    WILDCARD_ADDRESSES = 1
    POINTERS = 2
    UNLAYERED = 3  # records that no layer hides


cdef class Inputs:
    def __init__(self, list inputs not None, uint32_t default_ttl, list base_inputs not None):
        """Each of `inputs` is a memoryview of entries, or a range of positions in one of the `base_inputs`.

        The ranges must be in order and not empty, and begin and end between documents.
        """
        cdef size_t start = 0, at = 0, end, following = 0
        self.held, self.default_ttl = [inputs, base_inputs], default_ttl
        self.pieces = <Piece*>calloc(2 * len(inputs) + len(base_inputs) + 1, sizeof(Piece))
        if not self.pieces:
            raise MemoryError
        ranks = [rank for rank, each in enumerate(inputs) if isinstance(each, range)]
        for packed in base_inputs:
            end = start + len(packed)
            while following < <size_t>len(ranks) and (kept := inputs[ranks[following]]).start < end:
                if not at <= kept.start < kept.stop <= end:
                    raise ValueError("the kept entries are not a part of the base table's")
                self.add(address_of(packed) + at - start, kept.start - at, 0, REMOVED)
                self.add(address_of(packed) + <size_t>kept.start - start, len(kept), ranks[following], KEPT)
                at, following = kept.stop, following + 1
            self.add(address_of(packed) + at - start, end - at, 0, REMOVED)
            start = at = end
        for rank, packed in enumerate(inputs):
            if not isinstance(packed, range):
                self.add(address_of(packed), len(packed), rank, ADDED)

    def __dealloc__(self):
        free(self.pieces)
        free(self.items)

    cdef int add(self, const uint8_t* data, size_t size, uint32_t rank, Origin origin) except -1:
        cdef size_t start = self.pieces[self.count - 1].start + self.pieces[self.count - 1].size if self.count else 0
        if start + size > UINT32_MAX:
            raise OverflowError("the local names take more than the limit of 4 GiB")
        if size:
            self.pieces[self.count] = Piece(data, start, size, rank, origin)
            self.count += 1
        return 0

    cdef const Piece* piece_at(self, uint32_t position) noexcept nogil:
        """Return the piece that has this position, or the last one if none has."""
        cdef size_t low = 0, high = self.count, middle
        if position - self.pieces[self.recent].start >= self.pieces[self.recent].size:
            while low + 1 < high:
                middle = (low + high) >> 1
                if self.pieces[middle].start <= position:
                    low = middle
                else:
                    high = middle
            self.recent = low
        return &self.pieces[self.recent]

    cdef Cursor owner_of(self, const Run* run, uint8_t* room) noexcept nogil:
        """Return the run's owner, which may be in `room`. That must have IPV6_REVERSE_SIZE bytes."""
        cdef Cursor cursor = cursor_at(self.piece_at(run.position), run.position), name = cursor_over(room, 0)
        cdef Entry entry
        if not run.is_reverse:
            name.left = take_u8(&cursor)
            name.at = take(&cursor, name.left)
        elif take_entry(&cursor, &entry) and entry.size in (4, 16):
            name.left = write_reverse_name(room, entry.rdata, entry.size)
        take(&name, run.cut)
        return cursor_over(room, 0) if cursor.failed else name

    cdef Py_ssize_t gather(self, const Run* runs, uint32_t newest, Cursor owner) except -1 nogil:
        """Put the records of a list of runs into `items`, but for those that a layer hides, and return their number.

        `newest` is the number of the list's first run plus one.
        """
        cdef size_t count = 0
        cdef const Piece* piece
        cdef const Run* run
        cdef Cursor cursor
        cdef Item item
        while newest:
            run = &runs[newest - 1]
            piece, newest = self.piece_at(run.position), run.previous
            cursor, item.origin = cursor_at(piece, run.position), piece.origin
            while run.kind != NAME and piece.origin != REMOVED:
                item.order = <uint64_t>piece.rank << 32 | piece.start + piece.size - cursor.left
                if not take_entry(&cursor, &item.entry) or item.entry.role == HEADING:
                    break
                if run.kind == ENTRIES and not is_same(owner, item.entry.owner, item.entry.owner_size):
                    break
                if item.entry.ttl >> 31:
                    item.entry.ttl = self.default_ttl
                if count == self.item_room:
                    self.items, self.item_room = grown(self.items, 2 * count + 16), 2 * count + 16
                self.items[count] = item
                count += 1
                if run.kind == POINTER:
                    point_to_host(&self.items[count - 1].entry)
                    break
        return count if count < 2 else apply_layers(self.items, count)


cdef inline Cursor cursor_at(const Piece* piece, uint32_t position) noexcept nogil:
    cdef Cursor cursor = cursor_over(piece.data, piece.size)
    take(&cursor, position - piece.start)
    return cursor


cdef Item* grown(Item* items, size_t count) except NULL nogil:
    items = <Item*>realloc(items, count * sizeof(Item))
    if not items:
        with gil:
            raise MemoryError
    return items


cdef inline void point_to_host(Entry* entry) noexcept nogil:
    """Turn a host's entry into that of its PTR record, but for the owner."""
    entry.rdata, entry.size = entry.owner, entry.owner_size
    entry.layer, entry.type, entry.weight, entry.check = SOURCED, codes.TYPE_PTR, 1, 0


cdef size_t apply_layers(Item* items, size_t count) noexcept nogil:
    """Remove each item that a higher layer overrides, and return how many are left."""
    cdef uint8_t top[UNLAYERED + 1]
    cdef size_t number, kept = 0
    cdef const Entry* entry
    top[:] = [0, 0, 0, 0]
    for number in range(count):
        entry = &items[number].entry
        top[<int>group_of(entry)] = max(top[<int>group_of(entry)], entry.layer)
    top[<int>UNLAYERED] = 0
    for number in range(count):
        entry = &items[number].entry
        if entry.type == codes.TYPE_CNAME and entry.role == OWN and top[<int>POINTERS]:
            continue
        if entry.layer >= top[<int>group_of(entry)]:
            items[kept] = items[number]
            kept += 1
    return kept


cdef inline LayerGroup group_of(const Entry* entry) noexcept nogil:
    if entry.type == codes.TYPE_PTR:
        return POINTERS if entry.role & (OWN | HOST) else UNLAYERED
    if entry.type not in (codes.TYPE_A, codes.TYPE_AAAA, codes.TYPE_CNAME, ROUTE):
        return UNLAYERED
    return WILDCARD_ADDRESSES if entry.role & (STAR | HOSTS_BELOW) else ADDRESSES
