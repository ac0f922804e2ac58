# A queue of bytes that grows as needed, and holds no memory while it is empty, so that an idle connection costs little.
#
# A Buffer of zeros is empty. If memory runs out, it loses what was to be added and sets `failed`, which stays set.

from libc.stdint cimport uint8_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memmove

from shm.primitives.cursor cimport Cursor, cursor_over
from shm.primitives.writer cimport Writer, writer_into


cdef enum:
    LEAST_CAPACITY = 256


cdef struct Buffer:
    uint8_t* data
    size_t start
    size_t size
    size_t capacity
    bint failed


cdef inline Cursor contents(const Buffer* buffer) noexcept nogil:
    """The cursor is valid until the buffer changes."""
    return cursor_over(buffer.data + buffer.start if buffer.data else NULL, buffer.size)


cdef inline void clear(Buffer* buffer) noexcept nogil:
    free(buffer.data)
    buffer.data = NULL
    buffer.start = buffer.size = buffer.capacity = 0


cdef inline void keep_last(Buffer* buffer, size_t size) noexcept nogil:
    """Remove bytes from the front, so that at most `size` are left."""
    if size == 0:
        clear(buffer)
    elif size < buffer.size:
        buffer.start += buffer.size - size
        buffer.size = size


cdef inline Writer room_for(Buffer* buffer, size_t size) noexcept nogil:
    """Return a writer for up to `size` more bytes, which count once it is given to `commit`."""
    cdef size_t capacity = max(<size_t>LEAST_CAPACITY, 2 * buffer.size + size)
    cdef uint8_t* data
    if buffer.data and buffer.start + buffer.size + size > buffer.capacity >= capacity:
        memmove(buffer.data, buffer.data + buffer.start, buffer.size)
        buffer.start = 0
    elif buffer.data == NULL or buffer.start + buffer.size + size > buffer.capacity:
        data = <uint8_t*>malloc(capacity)
        if data == NULL:
            buffer.failed = True
            return writer_into(NULL, 0)
        if buffer.size:
            memcpy(data, buffer.data + buffer.start, buffer.size)
        free(buffer.data)
        buffer.data, buffer.start, buffer.capacity = data, 0, capacity
    return writer_into(buffer.data + buffer.start + buffer.size, size)


cdef inline void commit(Buffer* buffer, const Writer* writer) noexcept nogil:
    buffer.failed |= writer.full
    if writer.at:
        buffer.size = writer.at - buffer.data - buffer.start


cdef inline void append(Buffer* buffer, Cursor data) noexcept nogil:
    if data.left and room_for(buffer, data.left).left:
        memcpy(buffer.data + buffer.start + buffer.size, data.at, data.left)
        buffer.size += data.left
