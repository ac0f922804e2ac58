"""Fuzzes the framings of connections to upstreams: pipelined DNS, HTTP/1.1 and HTTP/2.

The first byte of an input chooses the framing. The rest is what the server sends, with steps of our own in between,
each of which is _STEP and one more byte. The server's bytes arrive in pieces that end at each step.
"""

import itertools
import os
import random

import ngh2

from shm.manifest import UpstreamEntry
from tests.fuzz.served import query_for
from workers.forwarding.streams.framing import FramingError, Lost
from workers.forwarding.streams.http1 import Http1
from workers.forwarding.streams.http2 import Http2
from workers.forwarding.streams.http_request import MAX_BODY
from workers.forwarding.streams.pipeline import Pipeline

_STEP = b"\xf5"
# The three low bits of a step's byte. The others are its argument.
_SPLIT, _SEND, _CANCEL, _PING, _PIECES, _FILL, _END, _LITERAL = range(8)
_ENTRY = UpstreamEntry("up", "https", "127.0.0.1", 443, "/dns-query", "up.test", ())
_FRAMINGS = (lambda: Pipeline(True), lambda: Pipeline(False), lambda: Http1(_ENTRY), lambda: Http2(_ENTRY))
_QUERY = query_for("www.up.test", "A").to_wire()[2:]
_FILLING = 1024 * b"a"  # not zeros, which a pipeline would slowly take as thousands of empty messages
_MOST_FILLS = 8


def _step(kind, argument=0):
    return _STEP + bytes([argument << 3 | kind])


class Client:
    """Uses a framing as a connection does, and checks its results."""

    def __init__(self, framing):
        self._framing, self._wanted, self._tickets = framing, {}, itertools.count(1)
        self._piece, self._fills = 2**16, 0

    def receive(self, data):
        for at in range(0, len(data), self._piece):
            self._take(self._framing.receive(data[at : at + self._piece]))
            self._flush()

    def take_step(self, kind, argument):
        framing = self._framing
        if kind == _SEND and not framing.is_closing and (count := min(1 + argument % 8, framing.room())) > 0:
            tickets = itertools.islice(self._tickets, count)
            queries = {ticket: (ticket % 4).to_bytes(2) + _QUERY for ticket in tickets}  # so that ids collide
            framing.send(queries)
            self._wanted |= {ticket: framing.live[ticket] for ticket in queries}
        elif kind == _CANCEL and self._wanted:
            del self._wanted[ticket := list(self._wanted)[argument % len(self._wanted)]]
            framing.cancel(ticket)
        elif kind == _PING:
            framing.ping()
        elif kind == _PIECES:
            self._piece = argument or 2**16
        elif kind == _FILL and self._fills < _MOST_FILLS:  # a short input can so make a body that is too long
            self._fills += 1
            self._take(framing.receive(_FILLING * (1 + argument)))
        elif kind == _LITERAL:
            self.receive(_STEP)
        self._flush()

    def end(self, by_server):
        if by_server:
            self._framing.is_closing = True
            self._take(self._framing.receive(b""))
        else:
            self._framing.say_goodbye()
            self._flush()

    def abort(self):
        """Cancel what is left, which must work even after an error."""
        for ticket in list(self._framing.live):
            self._framing.cancel(ticket)
        assert not self._framing.live

    def dropped(self):
        """Return the tickets that have had no result, and that the pool would not find to send them again."""
        return self._wanted.keys() - self._framing.live.keys()

    def _take(self, results):
        for ticket, result in results:
            assert ticket in self._wanted, "a result for a ticket that is cancelled, settled or unknown"
            known_as = self._wanted.pop(ticket)
            if isinstance(result, bytes):
                assert len(result) <= MAX_BODY
                assert not isinstance(self._framing, Pipeline) or int.from_bytes(result[:2]) == known_as
            else:
                assert isinstance(result, Lost) or (0 <= result <= 999 and not 200 <= result < 300)

    def _flush(self):
        framing = self._framing
        assert framing.live.keys() == self._wanted.keys(), "a query is neither live nor settled"
        assert not framing.multiplexes or len(set(framing.live.values())) == len(framing.live), "two share an id"
        if framing.keeps_order:
            assert set(framing.held_up()) <= self._wanted.keys()
        framing.take_output()


def _pipeline_seeds():
    first, second, third = ((2 + len(_QUERY)).to_bytes(2) + number.to_bytes(2) + _QUERY for number in (1, 2, 3))
    yield _step(_SEND, 2) + first + _step(_CANCEL) + second + _step(_PIECES, 1) + third + third
    yield _step(_SEND, 7) + third + b"\0\0\0\1\0" + first + _step(_SEND) + b"\xff\xff\0\2" + 2 * _step(_FILL, 31)


def _http1_seeds():
    send, good = _step(_SEND), b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nab"
    yield send + good + send + _step(_PIECES, 3) + b"HTTP/1.1 103 Hints\r\n\r\n" + good + _step(_SPLIT) + good
    yield send + b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nab\r\n0\r\nx: y\r\n\r\n"
    yield send + b"HTTP/1.1 503 Busy\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
    yield send + b"HTTP/1.0 200 OK\r\n\r\nab" + _step(_END)
    yield send + b"HTTP/1.0 200 OK\r\n\r\nab" + 2 * _step(_FILL, 31)
    yield send + good[:20] + _step(_CANCEL) + good[20:]


def _http2_seed(act):
    """Record a real server that has had three requests, on the streams 1, 3 and 5, and then does what `act` does."""
    client, server = Http2(_ENTRY), ngh2.Connection(ngh2.Role.SERVER)
    server.initiate_connection({ngh2.Setting.MAX_CONCURRENT_STREAMS: 8})
    client.receive(greeting := server.data_to_send())
    client.send(dict.fromkeys((1, 2, 3), bytes(2) + _QUERY))
    server.receive_data(client.take_output())
    seed = greeting + _step(_SEND, 2)
    for steps in act(server):
        seed += server.data_to_send().replace(_STEP, _step(_LITERAL)) + steps
    return seed


def _answering(server):
    for stream, status in ((3, b"200"), (1, b"503"), (5, b"200")):
        server.send_informational_response(stream, [(b":status", b"103")])
        server.send_response(stream, [(b":status", status), (b"content-length", b"2")])
        yield _step(_CANCEL) if stream == 5 else _step(_PIECES, stream)
        server.send_data(stream, b"ab", end_stream=True)
        yield _step(_PING)


def _leaving(server):
    server.ping()
    server.update_settings({ngh2.Setting.MAX_CONCURRENT_STREAMS: 1})
    server.reset_stream(3, ngh2.ErrorCode.INTERNAL_ERROR)
    server.send_response(1, [(b":status", b"200")])
    server.send_data(1, b"ab")
    server.send_trailers(1, [(b"x", b"y")])
    yield _step(_SPLIT)
    server.send_goaway(last_stream_id=3)
    yield _step(_END)


def _flooding(server):
    server.send_response(1, [(b":status", b"200")])
    yield 4 * (b"\0\x40\0\0\0\0\0\0\1" + _step(_FILL, 15))  # DATA frames of 16 KiB


class UpstreamFraming:
    words = (
        *(_step(kind) for kind in range(8)),
        *(b"HTTP/1.1 ", b"\r\n", b"content-length: ", b"transfer-encoding: chunked\r\n", b"connection: upgrade\r\n"),
        *(bytes([0, 0, size, kind, 0, 0, 0, 0]) for kind, size in enumerate((2, 1, 5, 4, 6, 5, 8, 8, 4, 1))),
    )
    max_size = 600

    def __init__(self):
        self.seeds = [bytes([choice]) + seed for choice in (0, 1) for seed in _pipeline_seeds()]
        self.seeds += [b"\2" + seed for seed in _http1_seeds()]
        self.seeds += [b"\3" + _http2_seed(act) for act in (_answering, _leaving, _flooding)]

    def check(self, data):
        if not data:
            return
        os.urandom = random.Random(0).randbytes  # a pipeline draws a new id when two collide
        client, rest = Client(_FRAMINGS[data[0] % len(_FRAMINGS)]()), data[1:]
        try:
            kind = _SPLIT
            while rest and kind != _END:
                received, _, rest = rest.partition(_STEP)
                (argument, kind), rest = divmod(rest[0] if rest else _SPLIT, 8), rest[1:]
                client.receive(received)
                client.take_step(kind, argument)
            client.end(by_server=kind == _END)
        except FramingError:
            assert not client.dropped(), "a query is neither live nor settled after an error"
        client.abort()
