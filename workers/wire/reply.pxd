from libc.stdint cimport uint8_t

from shm.records cimport Records
from workers.wire.query cimport Query


cdef struct Reply:
    int rcode
    int extended_error
    bint authoritative
    bint truncated  # set by write_reply
    Records answer
    unsigned first_record  # of an address RRset: the one to begin with
    Records soa
    int soa_depth  # the suffix of the question that owns the SOA


cdef size_t write_reply(const Query* query, Reply* reply, uint8_t* buffer, size_t limit) noexcept nogil
