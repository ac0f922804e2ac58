# Builtins of the C compiler, and small wrappers of Python's and the system's C functions. x86-64 and aarch64 are both
# little-endian, and the segment formats rely on that.

from libc.stdint cimport uint8_t, uint64_t
from posix.mman cimport MADV_HUGEPAGE, madvise
from posix.time cimport CLOCK_MONOTONIC, CLOCK_REALTIME, clock_gettime, timespec


cdef extern from * nogil:
    ctypedef unsigned long long uint128_t "unsigned __int128"

    int leading_zeros "__builtin_clzll" (uint64_t value)
    uint64_t swap_bytes "__builtin_bswap64" (uint64_t value)

    enum:
        ACQUIRE "__ATOMIC_ACQUIRE"
        RELEASE "__ATOMIC_RELEASE"
    uint64_t atomic_load "__atomic_load_n" (uint64_t* word, int order)
    void atomic_store "__atomic_store_n" (uint64_t* word, uint64_t value, int order)
    bint atomic_replace "__sync_bool_compare_and_swap" (uint64_t* word, uint64_t old, uint64_t new)
    void atomic_fence "__atomic_thread_fence" (int order)


# GCC takes a function that only prefetches for one without effect, and drops its calls. The empty asm prevents that.
cdef extern from * nogil:
    """
    #define shardns_prefetch(address) do { __builtin_prefetch(address); __asm__ volatile(""); } while (0)
    """
    void prefetch "shardns_prefetch" (const void* address)


cdef extern from "<unistd.h>" nogil:
    int getpagesize()


cdef extern from "Python.h":
    Py_buffer* PyMemoryView_GET_BUFFER(object view)


cdef inline uint8_t* address_of(memoryview view) noexcept:
    """Return a pointer to the view's bytes. It is valid for as long as the caller keeps `view`."""
    return <uint8_t*>PyMemoryView_GET_BUFFER(view).buf


cdef inline void prefer_huge_pages(void* memory, size_t size) noexcept nogil:
    """Ask for huge pages for a large block from malloc, since faulting in small ones takes long."""
    cdef size_t before = <size_t>memory & (getpagesize() - 1)
    if size >= 1 << 23:
        madvise(<uint8_t*>memory - before, before + size, MADV_HUGEPAGE)


cdef inline uint64_t nanoseconds() noexcept nogil:
    """Return the time in nanoseconds on the clock of time.monotonic, which all processes share."""
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec * 1000000000ULL + now.tv_nsec


cdef inline double unix_time() noexcept nogil:
    cdef timespec now
    clock_gettime(CLOCK_REALTIME, &now)
    return now.tv_sec + now.tv_nsec * 1e-9
