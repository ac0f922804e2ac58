"""Makes the entries of hosts, and reads the common lines of a hosts file.

`hosts.py` defines the format. This module takes only lines that are plainly right, and leaves all others to it.
"""

from shm.names.entries import DEFAULT_TTL

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memchr

from appliance.sources.characters cimport lower, put_address
from appliance.sources.entry_list cimport EntryList, Seen, is_of, next_slot
from shm.names.entries cimport Entry
from shm.names.table cimport HOST, HOSTS_BELOW
from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over
from shm.primitives.name cimport MAX_LABEL, MAX_NAME
from shm.primitives.records cimport MAX_ADDRESSES
from shm.primitives.siphash cimport Digest
from shm.primitives.writer cimport Writer, writer_into


cdef class HostEntries(EntryList):
    cdef uint8_t layer
    cdef uint32_t default_ttl
    cdef readonly size_t count

    def __init__(self, uint8_t layer):
        self.layer, self.default_ttl = layer, DEFAULT_TTL

    def add(self, bytes owner not None, bytes address not None, uint32_t weight, uint32_t ttl, uint64_t check, line):
        """Add a host, whose TTL is 0 for the default.

        Returns True if it is new, False if the name has this address already, and None if it has too many.
        """
        cdef Entry entry = Entry(NULL, address, check, ttl, weight, line, 0, len(address), 0, 0, self.layer)
        cdef Cursor name = cursor_over(owner, len(owner))
        cdef Digest digest = self.hash_owner(name)
        cdef Seen* rrset = self.find_rrset(digest, &entry)
        cdef Digest record = self.hash_record(digest, entry.type, data_of(&entry))
        if rrset.count < MAX_ADDRESSES or rrset.first == record.mark or self.find_record(record).count:
            return self.add_host(name, digest, rrset, entry)
        return None

    def add_lines(self, bytes chunk not None, uint32_t number, options_in, add_other):
        """Add the lines of a chunk that begins at line `number`, and call `add_other(number, line)` for each rare one.

        `options_in` is given a comment that may have options. It returns a weight and a TTL, or None for a rare line.
        """
        cdef const uint8_t* line = chunk
        cdef const uint8_t* chunk_end = line + len(chunk)
        cdef const uint8_t* end
        cdef const uint8_t* comment
        cdef Entry entry = Entry(NULL, NULL, 0, 0, 1, 0, 0, 0, 0, 0, self.layer)
        cdef bint is_common
        while line < chunk_end:
            end = find(line, chunk_end, c"\n")
            comment = find(line, end, c"#")
            entry.weight, entry.ttl, entry.line, is_common = 1, 0, number, True
            if line < comment < end and (find(comment, end, c"=") < end or find(comment, end, c"+") < end):
                options = options_in(comment[1:end - comment])
                is_common = options is not None
                entry.weight, entry.ttl = options or (1, 0)
            if not (is_common and self.add_line(line, comment, entry)):
                add_other(number, line[:end - line])
            line, number = end + 1, number + 1

    cdef bint add_line(self, const uint8_t* at, const uint8_t* end, Entry entry) except -1:
        """Add a line without its comment. Returns False at the first word that is not plain.

        `hosts.py` then reads the whole line, and the names before that word are repeats to it.
        """
        cdef uint8_t address[16]
        cdef uint8_t wire[MAX_NAME]
        cdef Writer writer = writer_into(address, sizeof(address))
        cdef Cursor word = take_word(&at, end), name
        cdef Digest digest
        cdef Seen* rrset
        if not word.left:
            return True
        entry.rdata, entry.size = address, 16 if memchr(word.at, c":", word.left) else 4
        if not put_address(&writer, word, entry.size):
            return False
        word = take_word(&at, end)
        while True:
            name = cursor_over(wire, read_plain_name(word, wire))
            if not name.left:
                return False
            digest = self.hash_owner(name)
            rrset = self.find_rrset(digest, &entry)
            if rrset.count == MAX_ADDRESSES:
                return False
            self.add_host(name, digest, rrset, entry)
            word = take_word(&at, end)
            if not word.left:
                return True

    cdef Seen* find_rrset(self, Digest owner, Entry* entry) except NULL:
        """Set the entry's type, and return the slot of its RRset, or the free one where that may go."""
        cdef Seen* slot = self.first_slot(owner)
        entry.type = codes.TYPE_A if entry.size == 4 else codes.TYPE_AAAA
        while slot.count and not (is_of(slot, owner) and slot.type == entry.type):
            slot = next_slot(self, slot)
        return slot

    cdef bint add_host(self, Cursor owner, Digest digest, Seen* rrset, Entry entry) except -1:
        """Returns whether the address is new. A repeated one keeps its first line's options, but every TTL counts."""
        cdef Digest record = self.hash_record(digest, entry.type, data_of(&entry))
        cdef bint is_new = not self.is_repeated(rrset, digest, entry.type, record)
        cdef int star = 2 if owner.left > 2 and owner.at[0] == 1 and owner.at[1] == c"*" else 0
        rrset.count += is_new
        if not is_new:
            entry.weight, entry.check = 1, 0
        if is_new or entry.ttl:
            entry.owner, entry.owner_size = owner.at + star, owner.left - star
            entry.role, entry.ttl = HOSTS_BELOW if star else HOST, entry.ttl or self.default_ttl
            self.append(&entry)
            self.count += 1
        return is_new


cdef inline Cursor data_of(const Entry* entry) noexcept:
    return cursor_over(entry.rdata, entry.size)


cdef inline const uint8_t* find(const uint8_t* at, const uint8_t* end, char wanted) noexcept:
    cdef const uint8_t* found = <const uint8_t*>memchr(at, wanted, end - at)
    return found if found else end


cdef inline Cursor take_word(const uint8_t** at, const uint8_t* end) noexcept:
    cdef const uint8_t* start = at[0]
    while start < end and start[0] in b" \t":
        start += 1
    at[0] = start
    while at[0] < end and at[0][0] not in b" \t":
        at[0] += 1
    return cursor_over(start, at[0] - start)


cdef size_t read_plain_name(Cursor word, uint8_t* wire) noexcept:
    """Write a host's name in lower case, and return its size, or 0 if it is not plain. It may begin with `*.`."""
    cdef size_t size = word.left - (word.left and word.at[word.left - 1] == c"."), label = 0, at
    cdef bint is_number = True
    cdef uint8_t byte
    if size + 2 > MAX_NAME:
        return 0
    for at in range(size + 1):  # the wire form is the text moved one byte on, with lengths in place of the dots
        byte = wire[at + 1] = lower(word.at[at]) if at < size else 0
        if at == size or byte == c".":
            if not 0 < at - label <= MAX_LABEL:
                return 0
            wire[label], label = at - label, at + 1
            is_number |= at < size
        elif c"a" <= byte <= c"z" or byte in b"-_" or at == 0 and byte == c"*" and size > 2 and word.at[1] == c".":
            is_number = False
        elif not c"0" <= byte <= c"9":
            return 0
    return 0 if is_number else size + 2
