"""Requests in HTTP/2 (RFC 9113), as far as a server needs it that never pushes and has no use for priorities."""

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp

from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u16, take_u32, take_u8
from shm.primitives.native cimport nanoseconds
from shm.primitives.writer cimport Writer, put, put_u16, put_u32, put_u8, writer_into
from workers.transport.connections cimport http_fields as fields
from workers.transport.connections.buffer cimport Buffer, append, clear, commit, contents, keep_last, room_for
from workers.transport.connections.doh cimport (
    MOST_HEADER_BYTES, HttpFraming, HttpRequest, current_date, freshness, put_decimal,
)
from workers.transport.connections.framing cimport ENOUGH_OUTPUT, MOST_WAITING, Request
from workers.transport.connections.hpack cimport Field, FieldDecoder, size_of
from workers.transport.connections.http_fields cimport is_word


cdef enum:  # the types of frames
    DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS, PUSH_PROMISE, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION

cdef enum:  # their flags
    END_STREAM = 1
    ACK = 1
    END_HEADERS = 4
    PADDED = 8
    HAS_PRIORITY = 32

cdef enum:  # error codes
    NO_ERROR = 0
    PROTOCOL_ERROR = 1
    FLOW_CONTROL_ERROR = 3
    STREAM_CLOSED = 5
    FRAME_SIZE_ERROR = 6
    REFUSED_STREAM = 7
    COMPRESSION_ERROR = 9
    ENHANCE_YOUR_CALM = 11

cdef enum:  # settings
    HEADER_TABLE_SIZE = 1
    ENABLE_PUSH, MAX_CONCURRENT_STREAMS, INITIAL_WINDOW_SIZE, MAX_FRAME_SIZE, MAX_HEADER_LIST_SIZE

cdef enum:
    FRAME_SIZE = 16384  # the default, which we keep in both directions
    DEFAULT_WINDOW = 65535
    MOST = 0x7FFFFFFF  # of a window, or of a stream's number
    RECEIVE_WINDOW = 1 << 18  # a body that is too long must be able to show it without a WINDOW_UPDATE
    MOST_BLOCK_BYTES = 2 * MOST_HEADER_BYTES  # up to here, a long header gets a status and the connection goes on
    STREAM_BYTES = 256  # about what a Stream costs without its message
    # Resets, and frames that ask nothing, each have an allowance of this size, which grows by one in each period.
    ALLOWANCE = 1000
    ALLOWANCE_PERIOD = 10000000  # in nanoseconds
    FRAMES_A_RESPONSE = 4  # each response earns this many frames that ask nothing, such as updates of windows
    RESPONSES_A_RESET = 4

cdef bytes PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
cdef bytes LAST_PING = b"farewell"


cdef class Stream(HttpRequest):
    pass


cdef class Http2(HttpFraming):
    def __cinit__(self):
        self.decoder, self.streams, self.last_served = FieldDecoder(), {}, MOST
        self.window = self.initial_window = DEFAULT_WINDOW
        self.resets_left = self.idle_frames_left = ALLOWANCE
        self.refilled = nanoseconds()

    def __dealloc__(self):
        clear(&self.block)

    cdef bint take_query(self, Cursor* input, Request* query) except -1:
        cdef Cursor rest
        cdef Frame frame
        cdef size_t size
        self.whole = None
        if not self.has_preface:
            if input.left < <size_t>len(PREFACE):
                return False
            self.has_preface = True
            put_settings(self.output)
            if memcmp(take(input, len(PREFACE)), <const char*>PREFACE, len(PREFACE)):
                self.break_off(PROTOCOL_ERROR)
            elif self.is_ending:
                self.announce_end()
        while not self.is_finished and self.output.size < ENOUGH_OUTPUT:
            rest = input[0]
            size = take_u8(&rest) << 16
            size |= take_u16(&rest)
            frame.kind = take_u8(&rest)
            frame.flags = take_u8(&rest)
            frame.stream = take_u32(&rest) & MOST
            if size > FRAME_SIZE and not rest.failed:
                self.break_off(FRAME_SIZE_ERROR)
            frame.payload = cursor_over(take(&rest, size), size)
            if rest.failed or self.is_broken:
                break
            input[0] = rest
            self.take_frame(&frame)
            if self.whole is not None and not self.is_broken:
                if self.end_request(self.whole, query):
                    query.stream = self.whole.number
                    return True
                self.respond(self.whole, self.whole.status, cursor_over(NULL, 0))
                self.whole = None
        return False

    cdef int take_frame(self, Frame* frame) except -1:
        cdef int kind = frame.kind
        if (kind == CONTINUATION) != (self.opening.stream != 0) or not (self.has_settings or kind == SETTINGS):
            return self.break_off(PROTOCOL_ERROR)
        if kind == HEADERS or kind == CONTINUATION:
            return self.take_block_part(frame)
        if not is_in_place(frame, self.last_stream):
            return self.break_off(PROTOCOL_ERROR)
        if kind == DATA:
            return self.take_data(frame)
        if not has_right_size(frame):
            return self.break_off(FRAME_SIZE_ERROR)
        if kind == RST_STREAM:
            self.close_stream(frame.stream)
            return self.spend(&self.resets_left)
        if kind == SETTINGS and not frame.flags & ACK:
            self.take_settings(frame)
        elif kind == WINDOW_UPDATE:
            self.take_window_update(frame)
        elif kind == PING and not frame.flags & ACK:
            put_frame(self.output, PING, ACK, 0, frame.payload)
        elif kind == PING and self.is_ending and memcmp(frame.payload.at, <const char*>LAST_PING, 8) == 0:
            self.say_goodbye()
        return self.spend(&self.idle_frames_left)

    cdef int take_data(self, Frame* frame) except -1:
        """What a stream may hold is limited by the size of a message, so the windows only ever reopen."""
        cdef Stream stream = self.streams.get(frame.stream)
        self.received += frame.payload.left
        if self.received >= RECEIVE_WINDOW // 2:
            put_number_frame(self.output, WINDOW_UPDATE, 0, self.received)
            self.received = 0
        if not strip_padding(frame):
            return self.break_off(PROTOCOL_ERROR)
        if stream is None:  # it may have been sent before our reset arrived
            return self.spend(&self.idle_frames_left)
        if stream.phase != RECEIVING:
            return self.reset(frame.stream, STREAM_CLOSED)
        self.take_body(stream, frame.payload)
        self.recount(stream)
        if frame.flags & END_STREAM:
            return self.end_stream(stream)
        if stream.body_bytes > codes.MAX_MESSAGE:
            self.respond(stream, stream.status, cursor_over(NULL, 0))
            return self.reset(frame.stream, NO_ERROR)
        return 0 if frame.payload.left else self.spend(&self.idle_frames_left)

    cdef int take_block_part(self, Frame* frame) except -1:
        if frame.kind == HEADERS:
            if frame.stream % 2 == 0 or not strip_padding(frame):
                return self.break_off(PROTOCOL_ERROR)
            if frame.flags & HAS_PRIORITY and not take(&frame.payload, 5):
                return self.break_off(FRAME_SIZE_ERROR)
            self.opening = frame[0]
            if frame.flags & END_HEADERS:
                return self.take_block(frame.payload)
        elif frame.stream != self.opening.stream:
            return self.break_off(PROTOCOL_ERROR)
        if self.block.size + frame.payload.left > MOST_BLOCK_BYTES:
            return self.break_off(ENHANCE_YOUR_CALM)
        self.held -= self.block.capacity
        append(&self.block, frame.payload)
        if self.block.failed:
            raise MemoryError
        if frame.flags & END_HEADERS:
            self.take_block(contents(&self.block))
            clear(&self.block)
        self.held += self.block.capacity
        return self.spend(&self.idle_frames_left)

    cdef int take_block(self, Cursor block) except -1:
        """Every block is decoded, even one that is of no use, since it changes the table."""
        cdef uint32_t number = self.opening.stream
        cdef bint is_new = number > self.last_stream, ends = self.opening.flags & END_STREAM
        cdef Stream fresh = Stream.__new__(Stream), stream = None if is_new else self.streams.get(number)
        cdef bint is_sound = self.take_fields(block, fresh, not is_new)
        self.opening.stream, self.last_stream = 0, max(number, self.last_stream)
        if self.is_broken:
            return 0
        if number > self.last_served or stream is None and not is_new and is_sound:
            return self.spend(&self.idle_frames_left)
        if stream is None and not is_new:
            return self.break_off(PROTOCOL_ERROR)
        if stream is not None and stream.phase != RECEIVING:
            return self.reset(number, STREAM_CLOSED)
        if not is_sound or not (is_new or ends):
            return self.reset(number, PROTOCOL_ERROR)
        if is_new:
            if len(self.streams) >= MOST_WAITING:
                return self.reset(number, REFUSED_STREAM)
            self.streams[number] = stream = fresh
            stream.number, stream.window = number, self.initial_window
            self.end_headers(stream)
            self.recount(stream)
        return self.end_stream(stream) if ends else 0

    cdef bint take_fields(self, Cursor block, Stream stream, bint is_trailer) except -1:
        """Decode a block into the stream. Returns False if that makes the request malformed (section 8.1.1)."""
        cdef int pseudo = 0, needed = 1 << <int>fields.METHOD | 1 << <int>fields.SCHEME | 1 << <int>fields.PATH
        cdef bint is_sound = True, is_past_pseudo = is_trailer
        cdef Field field
        cdef Cursor value
        while block.left:
            field = self.decoder.take_field(&block, stream.header_bytes == 0)
            if field is None:
                continue
            stream.header_bytes += size_of(field)
            if stream.header_bytes > MOST_HEADER_BYTES or not is_sound:
                continue
            value = cursor_over(field.value, len(field.value))
            if field.kind <= fields.PATH:
                is_sound = not (is_past_pseudo or pseudo >> <int>field.kind & 1) and value.left != 0
                pseudo |= 1 << <int>field.kind
                if field.kind == fields.METHOD and is_word(value, "CONNECT"):  # it has no scheme and no path
                    needed, stream.status = 0, 405
            else:
                is_past_pseudo = True
                is_sound = field.kind != fields.INVALID and field.kind < fields.CONNECTION
                is_sound &= field.kind != fields.TE or is_word(value, "trailers")
            if is_sound:
                self.take_field(stream, field.kind, value)
        if block.failed:
            self.break_off(COMPRESSION_ERROR)
        cdef bint is_whole = is_trailer or pseudo & needed == needed or stream.header_bytes > MOST_HEADER_BYTES
        return is_sound and is_whole and not stream.has_bad_length

    cdef int end_stream(self, Stream stream) except -1:
        if stream.length >= 0 and <size_t>stream.length != stream.body_bytes and stream.status != 413:
            return self.reset(stream.number, PROTOCOL_ERROR)
        stream.phase, self.whole = ANSWERING, stream
        return 0

    cdef int take_settings(self, Frame* frame) except -1:
        cdef int64_t before = self.initial_window, value
        cdef int name
        cdef Stream stream
        self.has_settings = True
        while frame.payload.left:
            name = take_u16(&frame.payload)
            value = take_u32(&frame.payload)
            if name == ENABLE_PUSH and value > 1 or name == MAX_FRAME_SIZE and not FRAME_SIZE <= value < 1 << 24:
                return self.break_off(PROTOCOL_ERROR)
            if name == INITIAL_WINDOW_SIZE and value > MOST:
                return self.break_off(FLOW_CONTROL_ERROR)
            self.owes_table_size |= name == HEADER_TABLE_SIZE
            self.initial_window = value if name == INITIAL_WINDOW_SIZE else self.initial_window
        for stream in self.streams.values():
            stream.window += self.initial_window - before
            if stream.window > MOST:
                return self.break_off(FLOW_CONTROL_ERROR)
        put_frame(self.output, SETTINGS, ACK, 0, cursor_over(NULL, 0))
        return self.resume_sending()

    cdef int take_window_update(self, Frame* frame) except -1:
        cdef int64_t more = take_u32(&frame.payload) & MOST
        cdef Stream stream = self.streams.get(frame.stream)
        if frame.stream and stream is None:
            return 0
        cdef int64_t* window = &stream.window if frame.stream else &self.window
        cdef bint was_shut = window[0] <= 0
        cdef int error = PROTOCOL_ERROR if more == 0 else FLOW_CONTROL_ERROR if window[0] + more > MOST else NO_ERROR
        if error:
            return self.reset(frame.stream, error) if frame.stream else self.break_off(error)
        window[0] += more
        return self.resume_sending() if was_shut else 0

    cdef int spend(self, int64_t* allowance) except -1:
        cdef uint64_t earned = (nanoseconds() - self.refilled) // ALLOWANCE_PERIOD
        self.refilled += earned * ALLOWANCE_PERIOD
        self.resets_left = min(self.resets_left + <int64_t>earned, ALLOWANCE)
        self.idle_frames_left = min(self.idle_frames_left + <int64_t>earned, ALLOWANCE)
        allowance[0] -= 1
        return self.break_off(ENHANCE_YOUR_CALM) if allowance[0] < 0 else 0

    cdef int put_reply(self, uint32_t number, Cursor reply) except -1:
        stream = self.streams.get(number)
        return 0 if stream is None else self.respond(stream, 200 if reply.left else 400, reply)

    cdef int respond(self, Stream stream, int status, Cursor reply) except -1:
        cdef uint8_t block[160]
        cdef Writer writer = writer_into(block, sizeof(block))
        if self.owes_table_size:
            put_u8(&writer, 0x20)  # our table has the size 0
            self.owes_table_size = False
        put_response_fields(&writer, status, reply)
        cdef int flags = END_HEADERS if reply.left else END_HEADERS | END_STREAM
        put_frame(self.output, HEADERS, flags, stream.number, cursor_over(block, writer.at - block))
        self.errors[0] += status != 200
        self.idle_frames_left += FRAMES_A_RESPONSE
        self.responses += 1
        self.resets_left += self.responses % RESPONSES_A_RESET == 0
        self.has_progress = True
        take(&reply, self.send_data(stream, reply))
        if not reply.left:
            return self.close_stream(stream.number)
        clear(&stream.message)
        append(&stream.message, reply)
        if stream.message.failed:
            raise MemoryError
        stream.phase = SENDING
        self.recount(stream)
        return 0

    cdef size_t send_data(self, Stream stream, Cursor data) noexcept:
        """Write as much of the end of a reply as the windows allow, and return how much that is."""
        cdef size_t sent = 0
        cdef int64_t size
        cdef Cursor part
        while data.left and self.window > 0 and stream.window > 0:
            size = min(<int64_t>data.left, <int64_t>FRAME_SIZE, self.window, stream.window)
            part = cursor_over(take(&data, size), size)
            put_frame(self.output, DATA, 0 if data.left else END_STREAM, stream.number, part)
            self.window, stream.window, sent = self.window - size, stream.window - size, sent + size
            self.idle_frames_left += FRAMES_A_RESPONSE * (size >= 1024)
        return sent

    cdef int resume_sending(self) except -1:
        cdef Stream stream
        for stream in list(self.streams.values()):
            if stream.phase == SENDING:
                keep_last(&stream.message, stream.message.size - self.send_data(stream, contents(&stream.message)))
                if not stream.message.size:
                    self.close_stream(stream.number)
        return 0

    cdef void recount(self, Stream stream) noexcept:
        self.held += STREAM_BYTES + stream.message.capacity - stream.counted
        stream.counted = STREAM_BYTES + stream.message.capacity

    cdef int close_stream(self, uint32_t number) except -1:
        cdef Stream stream = self.streams.pop(number, None)
        if stream is not None:
            self.held -= stream.counted
        self.is_finished |= self.has_said_goodbye and not self.streams
        return 0

    cdef int reset(self, uint32_t number, int error) except -1:
        put_number_frame(self.output, RST_STREAM, number, error)
        self.close_stream(number)
        return self.spend(&self.resets_left)

    cdef bint expects_more(self) noexcept:
        return self.is_ending or self.held != 0

    cdef int announce_end(self) except -1:
        """Requests on their way are still taken. The reply to a PING shows that they have come (section 6.8)."""
        self.is_ending = True
        if self.has_preface and not self.has_said_goodbye:
            self.go_away(MOST, NO_ERROR)
            put_frame(self.output, PING, 0, 0, cursor_over(LAST_PING, 8))
        return 0

    cdef int say_goodbye(self) except -1:
        if self.has_preface and not self.has_said_goodbye:
            self.has_said_goodbye, self.is_finished = True, not self.streams
            self.go_away(self.last_stream, NO_ERROR)
        return 0

    cdef int go_away(self, uint32_t last, int error) except -1:
        cdef uint8_t payload[8]
        cdef Writer writer = writer_into(payload, 8)
        self.last_served = min(last, self.last_served)
        put_u32(&writer, self.last_served)
        put_u32(&writer, error)
        put_frame(self.output, GOAWAY, 0, 0, cursor_over(payload, 8))
        return 0

    cdef int break_off(self, int error) except -1:
        if not self.is_broken:
            self.is_broken = self.is_finished = self.has_said_goodbye = True
            self.held, self.streams = self.block.capacity, {}
            self.go_away(self.last_stream, error)
        return 0


cdef inline bint is_in_place(const Frame* frame, uint32_t last_stream) noexcept nogil:
    """Whether a client may send this type of frame on its stream."""
    cdef bint is_idle = frame.stream > last_stream or frame.stream % 2 == 0
    if frame.kind in (DATA, RST_STREAM):
        return not is_idle
    if frame.kind in (SETTINGS, PING, GOAWAY):
        return frame.stream == 0
    if frame.kind == WINDOW_UPDATE:
        return frame.stream == 0 or not is_idle
    return frame.stream != 0 if frame.kind == PRIORITY else frame.kind != PUSH_PROMISE


cdef inline bint has_right_size(const Frame* frame) noexcept nogil:
    cdef size_t size = frame.payload.left
    if frame.kind in (RST_STREAM, WINDOW_UPDATE):
        return size == 4
    if frame.kind == SETTINGS:
        return size == 0 if frame.flags & ACK else size % 6 == 0
    if frame.kind == GOAWAY:
        return size >= 8
    return size == 5 if frame.kind == PRIORITY else size == 8 or frame.kind != PING


cdef inline bint strip_padding(Frame* frame) noexcept nogil:
    cdef size_t padding = take_u8(&frame.payload) if frame.flags & PADDED else 0
    if frame.payload.failed or padding > frame.payload.left:
        return False
    frame.payload.left -= padding
    return True


cdef void put_frame(Buffer* output, int kind, int flags, uint32_t stream, Cursor payload) noexcept nogil:
    cdef Writer writer = room_for(output, 9 + payload.left)
    put_u32(&writer, payload.left << 8 | kind)
    put_u8(&writer, flags)
    put_u32(&writer, stream)
    put(&writer, payload.at, payload.left)
    commit(output, &writer)


cdef void put_number_frame(Buffer* output, int kind, uint32_t stream, uint32_t number) noexcept nogil:
    cdef uint8_t payload[4]
    cdef Writer writer = writer_into(payload, 4)
    put_u32(&writer, number)
    put_frame(output, kind, 0, stream, cursor_over(payload, 4))


cdef void put_settings(Buffer* output) noexcept nogil:
    cdef uint8_t payload[18]
    cdef Writer writer = writer_into(payload, 18)
    put_u16(&writer, MAX_CONCURRENT_STREAMS)
    put_u32(&writer, MOST_WAITING)
    put_u16(&writer, INITIAL_WINDOW_SIZE)
    put_u32(&writer, RECEIVE_WINDOW)
    put_u16(&writer, MAX_HEADER_LIST_SIZE)
    put_u32(&writer, MOST_HEADER_BYTES)
    put_frame(output, SETTINGS, 0, 0, cursor_over(payload, 18))
    put_number_frame(output, WINDOW_UPDATE, 0, RECEIVE_WINDOW - DEFAULT_WINDOW)


cdef inline void put_response_fields(Writer* writer, int status, Cursor reply) noexcept nogil:
    """Each is a literal whose name is in HPACK's static table."""
    cdef Cursor date = current_date()
    if status == 200:
        put_u8(writer, 0x88)
        put_field(writer, 31, "application/dns-message", 23, -1)
        put_field(writer, 24, "private, max-age=", 17, freshness(reply))
    else:
        put_field(writer, 8, "", 0, status)
    if status == 405:
        put_field(writer, 22, "GET, POST", 9, -1)
    put_field(writer, 28, "", 0, reply.left)
    put_field(writer, 33, <const char*>date.at, date.left, -1)


cdef inline void put_field(Writer* writer, int name, const char* text, size_t size, int64_t number) noexcept nogil:
    """The value is the text, followed by the number unless that is negative. It must be shorter than 127 bytes."""
    put_u8(writer, min(name, 15))
    if name >= 15:
        put_u8(writer, name - 15)
    cdef Writer length = writer[0]
    put_u8(writer, 0)
    put(writer, <const uint8_t*>text, size)
    if number >= 0:
        put_decimal(writer, number)
    put_u8(&length, length.left - writer.left - 1)
