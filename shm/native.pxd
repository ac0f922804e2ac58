# What the compiler and the interpreter provide. x86-64 and aarch64 are both little-endian, and segments rely on it.

from libc.stdint cimport uint8_t, uint64_t


cdef extern from * nogil:
    ctypedef unsigned long long uint128_t "unsigned __int128"

    void prefetch "__builtin_prefetch" (const void* address)
    uint64_t swap_bytes "__builtin_bswap64" (uint64_t value)

    enum:
        ACQUIRE "__ATOMIC_ACQUIRE"
        RELEASE "__ATOMIC_RELEASE"
    uint64_t atomic_load "__atomic_load_n" (uint64_t* word, int order)
    void atomic_store "__atomic_store_n" (uint64_t* word, uint64_t value, int order)


cdef extern from "Python.h":
    Py_buffer* PyMemoryView_GET_BUFFER(object view)


cdef inline uint8_t* address_of(memoryview view) noexcept:
    """Valid for as long as the caller keeps `view`."""
    return <uint8_t*>PyMemoryView_GET_BUFFER(view).buf
