"""Asking whether a descriptor is readable. Unlike `select.poll`, this keeps the GIL, and any thread may call it."""

cdef extern from "<poll.h>" nogil:
    enum:
        POLLIN

    struct pollfd:
        int fd
        short events
        short revents

    int poll(pollfd* descriptors, unsigned long count, int milliseconds)


def is_readable(int descriptor):
    cdef pollfd wanted = pollfd(descriptor, POLLIN, 0)
    return poll(&wanted, 1, 0) > 0
