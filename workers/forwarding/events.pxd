# Declarations of Linux's descriptors for waiting: epoll, eventfd and timerfd.

from cpython.exc cimport PyErr_SetFromErrno
from libc.stdint cimport uint32_t, uint64_t
from posix.time cimport itimerspec


cdef extern from "<sys/epoll.h>" nogil:
    enum:
        EPOLL_CLOEXEC
        EPOLL_CTL_ADD
        EPOLL_CTL_DEL
    uint32_t EPOLLIN, EPOLLOUT, EPOLLRDHUP, EPOLLHUP, EPOLLERR, EPOLLET

    ctypedef union epoll_data_t:
        int fd

    struct epoll_event:
        uint32_t events
        epoll_data_t data

    int epoll_create1(int flags)
    int epoll_ctl(int poller, int operation, int descriptor, epoll_event* event)
    int epoll_wait(int poller, epoll_event* events, int room, int milliseconds)


cdef extern from "<sys/eventfd.h>" nogil:
    enum:
        EFD_CLOEXEC
        EFD_NONBLOCK

    int eventfd(unsigned initial, int flags)
    int eventfd_write(int descriptor, uint64_t value)


cdef extern from "<sys/timerfd.h>" nogil:
    enum:
        TFD_CLOEXEC

    int timerfd_create(int clock, int flags)
    int timerfd_settime(int descriptor, int flags, const itimerspec* new, itimerspec* old)


cdef inline int watch(int poller, int descriptor, uint32_t events) noexcept nogil:
    cdef epoll_event event
    event.events, event.data.fd = events, descriptor
    return epoll_ctl(poller, EPOLL_CTL_ADD, descriptor, &event)


cdef inline int checked(int result) except -1:
    if result < 0:
        PyErr_SetFromErrno(OSError)
    return result
