from shm.records cimport Records
from workers.answering.exchange cimport Context, Exchange


cdef enum:
    ROUTED
    ALL_DOWN
    NO_ADDRESS  # of the asked family


cdef int put_routed(Context* context, Exchange* exchange, const Records* number, bint even_if_down) noexcept nogil
