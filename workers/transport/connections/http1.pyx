"""Requests in HTTP/1.1 and 1.0 (RFC 9112). They are answered one at a time, in order."""

from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcmp, strlen

from shm.primitives cimport codes
from shm.primitives.cursor cimport Cursor, cursor_over, take, take_u8
from shm.primitives.writer cimport Writer, put
from workers.transport.connections cimport http_fields as fields
from workers.transport.connections.buffer cimport commit, room_for
from workers.transport.connections.doh cimport (
    MOST_HEADER_BYTES, HttpFraming, HttpRequest, current_date, freshness, put_decimal,
)
from workers.transport.connections.framing cimport ENOUGH_OUTPUT, Request
from workers.transport.connections.http_fields cimport (
    FieldKind, has_byte, has_item, is_field_value, is_token, is_word, kind_of, take_until, trimmed,
)

cdef dict STATUS_LINES = {
    int(line[:3]): b"HTTP/1.1 %s\r\n" % line
    for line in (
        b"200 OK", b"400 Bad Request", b"404 Not Found", b"405 Method Not Allowed\r\nAllow: GET, POST",
        b"406 Not Acceptable", b"413 Content Too Large", b"414 URI Too Long", b"415 Unsupported Media Type",
        b"431 Request Header Fields Too Large", b"501 Not Implemented", b"505 HTTP Version Not Supported",
    )
}


cdef class Http1(HttpFraming):
    cdef bint take_query(self, Cursor* input, Request* query) except -1:
        cdef size_t size
        while not (self.is_paused or self.is_finished) and self.output.size < ENOUGH_OUTPUT:
            if self.request is None:
                if not input.left:
                    break
                self.request, self.part = HttpRequest.__new__(HttpRequest), REQUEST_LINE
                self.hosts = self.encodings = 0
                self.is_old = self.is_chunked = self.expects_continue = self.asks_to_close = self.asks_to_keep = False
            if self.part == NOTHING:
                if self.end_request(self.request, query):
                    self.is_paused = True
                    return True
                self.respond(self.request.status, cursor_over(NULL, 0))
            elif self.part == BODY or self.part == CHUNK:
                size = min(self.left, input.left)
                self.take_body(self.request, cursor_over(take(input, size), size))
                self.left, self.held = self.left - size, self.request.message.capacity
                if self.left:
                    break
                self.part = NOTHING if self.part == BODY else CHUNK_END
            elif has_byte(input[0], 10):
                self.take_line(take_until(input, 10))
            elif self.request.header_bytes + input.left > MOST_HEADER_BYTES:
                self.give_up(414 if self.part == REQUEST_LINE else 431)
            else:
                break
        return False

    cdef int take_line(self, Cursor line) except -1:
        """Every line counts toward the limit on the header, so that the framing of chunks is limited too.

        Only in the header may a line end in a bare LF. A proxy might take one between chunks for something else.
        """
        self.request.header_bytes += line.left + 1
        if line.left and line.at[line.left - 1] == 13:
            line.left -= 1
        elif self.part > HEADER:
            return self.give_up(400)
        if self.request.header_bytes > MOST_HEADER_BYTES:
            return self.give_up(414 if self.part == REQUEST_LINE else 431)
        if not is_field_value(line):
            return self.give_up(400)
        if self.part == REQUEST_LINE:
            return self.take_request_line(line) if line.left else 0
        if self.part == HEADER:
            return self.take_header(line) if line.left else self.begin_body()
        if self.part == CHUNK_SIZE:
            return self.take_chunk_size(line)
        if not line.left:
            self.part = CHUNK_SIZE if self.part == CHUNK_END else NOTHING
        elif self.part == CHUNK_END:
            self.give_up(400)
        return 0

    cdef int take_request_line(self, Cursor line) except -1:
        cdef Cursor method = take_until(&line, 32), target = take_until(&line, 32), rest = target
        if not (is_token(method) and target.left and line.left == 8 and memcmp(line.at, b"HTTP/", 5) == 0):
            return self.give_up(400)
        if not (line.at[6] == ord(".") and 48 <= line.at[5] <= 57 and 48 <= line.at[7] <= 57):
            return self.give_up(400)
        if line.at[5] != ord("1"):
            return self.give_up(505)
        self.is_old, self.part = line.at[7] == ord("0"), HEADER
        cdef Cursor scheme = take_until(&rest, ord("/"))
        if (is_word(scheme, "http:") or is_word(scheme, "https:")) and take_u8(&rest) == ord("/"):
            while rest.left and rest.at[0] not in b"/?":
                take(&rest, 1)
            target = rest
        self.take_field(self.request, fields.METHOD, method)
        self.take_field(self.request, fields.PATH, target)
        self.held = self.request.message.capacity
        return 0

    cdef int take_header(self, Cursor line) except -1:
        cdef bint has_colon = has_byte(line, ord(":"))
        cdef Cursor name = take_until(&line, ord(":")), value = trimmed(line)
        if not (has_colon and is_token(name)):
            return self.give_up(400)
        cdef FieldKind kind = kind_of(name.at[:name.left].lower())
        self.hosts += kind == fields.HOST
        if kind == fields.CONNECTION:
            self.asks_to_close |= has_item(value, "close")
            self.asks_to_keep |= has_item(value, "keep-alive")
        elif kind == fields.TRANSFER_ENCODING:
            self.encodings, self.is_chunked = self.encodings + 1, is_word(value, "chunked")
        elif kind == fields.EXPECT:
            self.expects_continue = is_word(value, "100-continue") and not self.is_old
        return self.take_field(self.request, kind, value)

    cdef int begin_body(self) except -1:
        """A request whose length is in doubt ends the connection, since a proxy may have read it otherwise."""
        cdef HttpRequest request = self.request
        cdef Writer writer
        if request.has_bad_length or self.encodings and (request.length >= 0 or self.is_old):
            return self.give_up(400)
        if self.hosts > 1 or not (self.hosts or self.is_old):
            return self.give_up(400)
        if self.encodings > self.is_chunked:
            return self.give_up(501)
        self.end_headers(request)
        self.left = max(request.length, 0)
        self.part = CHUNK_SIZE if self.is_chunked else BODY if self.left else NOTHING
        if self.left > codes.MAX_MESSAGE or self.expects_continue and request.status and self.part != NOTHING:
            return self.give_up(request.status)
        if self.expects_continue and self.part != NOTHING:
            writer = room_for(self.output, 32)
            put_text(&writer, "HTTP/1.1 100 Continue\r\n\r\n")
            commit(self.output, &writer)
        return 0

    cdef int take_chunk_size(self, Cursor line) except -1:
        cdef Cursor digits = trimmed(take_until(&line, ord(";")))
        cdef uint8_t digit
        if not digits.left:
            return self.give_up(400)
        self.left = 0
        while digits.left:
            digit = take_u8(&digits)
            if not (48 <= digit <= 57 or 97 <= digit | 32 <= 102):
                return self.give_up(400)
            self.left = 16 * self.left + (digit - 48 if digit <= 57 else (digit | 32) - 87)
            if self.request.body_bytes + self.left > codes.MAX_MESSAGE:
                return self.give_up(self.request.status or 413)
        self.part = CHUNK if self.left else TRAILER
        return 0

    cdef int give_up(self, int status) except -1:
        """Respond without reading the request to its end, after which no other can be found."""
        self.is_ending = True
        return self.respond(status, cursor_over(NULL, 0))

    cdef int put_reply(self, uint32_t stream, Cursor reply) except -1:
        return self.respond(200 if reply.left else 400, reply)

    cdef int respond(self, int status, Cursor reply) except -1:
        cdef Writer writer = room_for(self.output, 256 + reply.left)
        cdef Cursor date = current_date()
        self.is_finished = self.is_ending or self.asks_to_close or self.is_old and not self.asks_to_keep
        put_text(&writer, STATUS_LINES[status])
        put_text(&writer, "Date: ")
        put(&writer, date.at, date.left)
        if status == 200:
            put_text(&writer, "\r\nContent-Type: application/dns-message\r\nCache-Control: private, max-age=")
            put_decimal(&writer, freshness(reply))
        if self.is_finished:
            put_text(&writer, "\r\nConnection: close")
        elif self.is_old:
            put_text(&writer, "\r\nConnection: keep-alive")
        put_text(&writer, "\r\nContent-Length: ")
        put_decimal(&writer, reply.left)
        put_text(&writer, "\r\n\r\n")
        put(&writer, reply.at, reply.left)
        commit(self.output, &writer)
        self.errors[0] += status != 200
        self.request, self.held, self.is_paused, self.has_progress = None, 0, False, True
        return 0

    cdef bint expects_more(self) noexcept:
        return self.request is not None

    cdef int announce_end(self) except -1:
        self.is_ending = True
        return 0


cdef inline void put_text(Writer* writer, const char* text) noexcept nogil:
    put(writer, <const uint8_t*>text, strlen(text))
