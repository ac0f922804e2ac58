from libc.stdint cimport uint8_t, uint16_t


# The compiled view of shm.rrset.RRset. A count of 0 means that there is none.
cdef struct Records:
    const uint8_t* wire
    uint16_t size
    uint16_t count
    uint16_t type
