from libc.stdint cimport uint64_t

from shm.primitives.address_set cimport AddressSet


cdef class Settings:
    cdef uint64_t idle_timeout  # in nanoseconds
    cdef Py_ssize_t most_connections
    cdef AddressSet proxies
    cdef public object tls
