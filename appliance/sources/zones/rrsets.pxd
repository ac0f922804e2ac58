from libc.stdint cimport uint8_t, uint16_t, uint32_t

from appliance.sources.entry_list cimport EntryList, Seen
from shm.primitives.cursor cimport Cursor
from shm.primitives.name cimport MAX_NAME
from shm.primitives.siphash cimport Digest


cdef class RRsets(EntryList):
    cdef readonly list skipped
    cdef readonly size_t more_skipped  # those past the samples in `skipped`
    cdef readonly set replaced
    cdef str label
    cdef bytes apex
    cdef set children, found, ignored
    cdef dict repeats
    cdef uint32_t ordinal  # how many records have been added
    cdef bint is_zone, has_soa, has_ns

    # The current owner.
    cdef uint8_t owner[MAX_NAME]
    cdef size_t owner_size
    cdef Digest digest
    cdef bint is_outside, is_apex, has_inner_star
    cdef bytes child  # the configured zone below this one that it is in, or None

    cdef int set_owner(self, Cursor name) except -1
    cdef bint takes(self, uint16_t rtype, uint32_t line) except -1
    cdef int add(self, uint16_t rtype, uint32_t ttl, Cursor rdata, Cursor canonical, uint32_t line) except -1
    cdef int check_type(self, uint16_t rtype) except -1
    cdef Seen* find_rrset(self, uint16_t rtype) except NULL
    cdef int encode(self, uint16_t rtype, uint32_t ttl, Cursor rdata, uint32_t line) except -1
    cdef int put(self, size_t start, uint16_t role, uint16_t rtype, uint32_t ttl, Cursor data, size_t line) except -1
    cdef int skip(self, uint32_t line, str reason) except -1
