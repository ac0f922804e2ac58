from libc.stdint cimport uint8_t, uint64_t

from shm.primitives.name cimport Name
from shm.primitives.records cimport Records
from workers.answering.exchange cimport Context, Exchange
from workers.answering.lookup cimport Lookup
from workers.answering.view cimport Generation


cdef enum:
    INVALID  # the name stands for no address
    PARTIAL  # the name is an ancestor of names that stand for addresses
    COMPLETE  # the name stands for a whole address

    GENERATED_ROOM = 1024  # bytes for the records that find_generated writes
    POINTER_ROOM = 257  # and for the one that find_pointers writes


cdef int read_address(const Name* name, const Lookup* found, uint8_t* address) noexcept nogil
cdef void put_pointer(
    const Context* context, Exchange* exchange, const Lookup* found, const uint8_t* address
) noexcept nogil
cdef Records find_pointers(
    const Generation* generation, const Lookup* found, const uint8_t* address, uint8_t* room
) noexcept nogil
cdef size_t generated_name(
    const Generation* generation, const uint8_t* address, int size, uint8_t* wire
) noexcept nogil
cdef int find_generated(
    const Generation* generation, const Name* name, uint64_t depths, Records* records, uint8_t* room
) noexcept nogil
