from libc.stdint cimport int64_t, uint32_t, uint64_t

from shm.primitives.cursor cimport Cursor
from workers.transport.connections.buffer cimport Buffer
from workers.transport.connections.doh cimport HttpFraming, HttpRequest
from workers.transport.connections.hpack cimport FieldDecoder


cdef enum Phase:
    RECEIVING
    ANSWERING
    SENDING  # `message` has the part of the reply that flow control holds back


cdef class Stream(HttpRequest):
    cdef uint32_t number
    cdef Phase phase
    cdef int64_t window  # for sending
    cdef size_t counted  # its part of the connection's `held`


cdef struct Frame:
    int kind
    int flags
    uint32_t stream
    Cursor payload


cdef class Http2(HttpFraming):
    cdef FieldDecoder decoder
    cdef dict streams  # the open ones, by number
    cdef Stream whole  # the one whose query is to be returned, or was last returned
    cdef uint32_t last_stream, last_served  # the highest number seen, and the highest that a GOAWAY lets us take
    cdef Frame opening  # the HEADERS whose block is not whole yet; its stream is 0 if there is none
    cdef Buffer block
    cdef int64_t window, initial_window  # for sending
    cdef size_t received  # of the window for receiving
    cdef int64_t resets_left, idle_frames_left
    cdef uint64_t refilled, responses
    cdef bint has_preface, has_settings, owes_table_size, is_ending, has_said_goodbye

    cdef int take_frame(self, Frame* frame) except -1
    cdef int take_data(self, Frame* frame) except -1
    cdef int take_block_part(self, Frame* frame) except -1
    cdef int take_block(self, Cursor block) except -1
    cdef bint take_fields(self, Cursor block, Stream stream, bint is_trailer) except -1
    cdef int end_stream(self, Stream stream) except -1
    cdef int take_settings(self, Frame* frame) except -1
    cdef int take_window_update(self, Frame* frame) except -1
    cdef int spend(self, int64_t* allowance) except -1
    cdef int respond(self, Stream stream, int status, Cursor reply) except -1
    cdef size_t send_data(self, Stream stream, Cursor data) noexcept
    cdef int resume_sending(self) except -1
    cdef void recount(self, Stream stream) noexcept
    cdef int close_stream(self, uint32_t number) except -1
    cdef int reset(self, uint32_t number, int error) except -1
    cdef int go_away(self, uint32_t last, int error) except -1
    cdef int break_off(self, int error) except -1
