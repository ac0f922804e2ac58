"""What all of a worker's connections read of the configuration. The GIL guards it."""

from libc.stdlib cimport free

from shm.primitives.address_set cimport AddressSet, fill_set


cdef class Settings:
    """`tls` is the TlsContext for new connections, or None."""

    def __dealloc__(self):
        free(self.proxies.ranges)

    def change(self, double idle_timeout, Py_ssize_t most_connections, list proxies not None):
        cdef AddressSet fresh = AddressSet(NULL, 0)
        fill_set(&fresh, proxies)
        free(self.proxies.ranges)
        self.proxies, self.most_connections = fresh, most_connections
        self.idle_timeout = <uint64_t>(idle_timeout * 1e9)
