from libc.stdint cimport uint8_t, uint32_t, uint64_t

from shm.primitives.cursor cimport Cursor
from shm.primitives.pthread cimport pthread_mutex_t
from shm.primitives.writer cimport Writer


cdef enum:
    FRAME_SIZE = 2048  # the least that the kernel allows
    SMALL_FRAME = 256  # most replies fit, and sixteen to a page spare the TLB
    RX_FRAMES = 2048
    TX_FRAMES = 512
    # Without copying, the card receives all its traffic into our frames, so half of them are never given to queries.
    MAX_WAITING = 1024


cdef struct Descriptor:  # the kernel's xdp_desc
    uint64_t address
    uint32_t size
    uint32_t options


cdef struct Ring:
    uint32_t* producer
    uint32_t* consumer
    uint32_t* flags
    void* entries


# How the XDP program learns whether a worker can take another query. It is the value of a BPF map.
cdef struct Gate:
    # The program counts these.
    uint64_t admitted
    uint64_t diverted  # left to the sockets
    uint64_t shed  # dropped
    uint64_t padding[5]  # keeps the two sides' words in separate cache lines
    uint64_t is_open  # set by the worker, and cleared by the supervisor when the worker is away
    uint64_t limit  # set by the worker: the value of `admitted` at which MAX_WAITING queries would be waiting
    uint64_t sheds  # set by the supervisor: whether a query beyond the limit is dropped, rather than diverted
    uint64_t more_padding[5]


cdef struct Shared:
    uint8_t frames[RX_FRAMES + TX_FRAMES][FRAME_SIZE]
    uint8_t small_frames[TX_FRAMES][SMALL_FRAME]
    uint64_t damaged  # frames with a wrong checksum or length
    pthread_mutex_t lock


cdef class Queue:
    cdef tuple sockets
    cdef readonly int descriptor  # of the socket that receives
    cdef int sender
    cdef readonly bint zero_copy
    cdef Shared* shared
    cdef Gate* gate
    cdef Ring rx, tx, fill, completion
    cdef uint32_t tx_next, tx_end  # the frames that the lock's holder may still write
    cdef uint8_t* frame  # the one that it is writing
    cdef list mappings

    cdef uint8_t* map(self, int descriptor, size_t size, uint64_t offset) except NULL
    cdef Ring map_ring(self, int descriptor, offsets, size_t size, uint64_t offset) except *
    cdef void lock(self) noexcept nogil
    cdef void unlock(self) noexcept nogil
    cdef bint has_frames(self) noexcept nogil
    cdef int take(self, Cursor* frames, int most) noexcept nogil
    cdef void prefetch_waiting(self, int most) noexcept nogil
    cdef void give_back(self) noexcept nogil
    cdef void open_gate(self) noexcept nogil
    cdef int reserve(self, int wanted) noexcept nogil
    cdef Writer next_frame(self, size_t size) noexcept nogil
    cdef void commit(self, const Writer* frame) noexcept nogil
    cdef bint transmit(self) noexcept nogil
    cdef void wait(self) noexcept nogil
