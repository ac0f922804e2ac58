# What the compiled parsers of hosts files, master files, lists and routing tables do with text.

from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from shm.primitives.cursor cimport Cursor
from shm.primitives.writer cimport Writer, put


cdef extern from "<arpa/inet.h>":
    enum:
        AF_INET
        AF_INET6
        INET6_ADDRSTRLEN
    int inet_pton(int family, const char* text, void* address)


cdef inline uint8_t lower(uint8_t byte) noexcept:
    return byte | 0x20 if c"A" <= byte <= c"Z" else byte


cdef inline bint put_address(Writer* writer, Cursor word, int size) noexcept:
    """Write an address of 4 or 16 bytes. Returns False if the word is not one."""
    cdef char text[INET6_ADDRSTRLEN]
    cdef uint8_t address[16]
    if word.left >= sizeof(text):
        return False
    memcpy(text, word.at, word.left)
    text[word.left] = 0
    if inet_pton(AF_INET if size == 4 else AF_INET6, text, address) != 1:
        return False
    put(writer, address, size)
    return True
