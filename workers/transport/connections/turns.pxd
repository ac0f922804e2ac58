cimport cython


@cython.final
cdef class Turns:
    cdef dict queues  # by client
    cdef object clients

    cdef int add(self, bytes client, item) except -1
    cdef object take(self)


cdef inline bint has_any(Turns turns) noexcept:
    return len(turns.queues) != 0
