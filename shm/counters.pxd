from libc.stdint cimport uint64_t


# What became of a query. Each is counted under exactly one.
cpdef enum Result:
    LOCAL = 0  # local data, or a zone's word that there is none
    BLOCKED = 1
    REFUSED = 2
    INVALID = 3  # FORMERR, NOTIMP or BADVERS
    DROPPED = 4  # a reply, too short to have a header, or one too many for the backlog


cdef enum:
    RESULTS = 5


cdef struct Counters:
    uint64_t results[RESULTS]
    uint64_t truncated
    uint64_t unsent  # replies that the kernel would not take


cdef class Lane:
    cdef Counters* counters
    cdef memoryview memory
