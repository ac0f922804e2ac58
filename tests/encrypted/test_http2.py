"""The frames of HTTP/2 (RFC 9113): flow control, errors, and the limits on what asks nothing."""

import struct

import hpack
import pytest

from tests.rig.connections import MEDIA_TYPE, PREFACE, frame, frames_in, query, target
from tests.rig.engine import Answerer
from tests.rig.sessions import service_of, session_of
from workers.forwarding.answers import failure

DATA, HEADERS, PRIORITY, RST_STREAM, SETTINGS, PUSH_PROMISE, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = range(10)
END_STREAM, END_HEADERS, PADDED, HAS_PRIORITY = 1, 4, 8, 32
PROTOCOL, FLOW_CONTROL, STREAM_CLOSED, FRAME_SIZE, REFUSED, COMPRESSION, CALM = 1, 3, 5, 6, 7, 9, 11
BIG = "".join(f"::{number:x} big.test\n" for number in range(2000))
GET = [(":method", "GET"), (":scheme", "https"), (":path", target())]
POST = [(":method", "POST"), (":scheme", "https"), (":path", "/dns-query"), ("content-type", MEDIA_TYPE)]


def block(fields):
    return hpack.Encoder().encode([hpack.NeverIndexedHeaderTuple(*each) for each in fields])


def request(stream=1, fields=GET, flags=END_STREAM):
    return frame(HEADERS, END_HEADERS | flags, stream, block(fields))


def get(stream, name, rtype="A"):
    return request(stream, [*GET[:2], (":path", target(query(name, rtype)))])


def setting(name, value):
    return frame(SETTINGS, payload=struct.pack(">HI", name, value))


@pytest.fixture(scope="module")
def engine():
    config = '[hosts]\ninline = "192.0.2.1 a.test"\nsources = ["big"]\n[forward]\nupstreams = ["127.0.0.2"]'
    return Answerer(config, big=BIG).engine


class Peer:
    def __init__(self, engine):
        self.service = service_of(engine)
        self.session = session_of(self.service)
        assert [each[:2] for each in self.send(PREFACE + frame(SETTINGS))] == [(4, 0), (8, 0), (4, 1)]

    def send(self, data=b""):
        return frames_in(self.session.exchange(data))

    def finished(self, data=b""):
        """Return the streams whose responses end."""
        return [stream for kind, flags, stream, _ in self.send(data) if kind <= HEADERS and flags & END_STREAM]

    def fail_fetches(self):
        while self.service.misses:
            miss, ticket = self.service.misses.pop(0)
            self.service.resume(ticket, failure(miss))


@pytest.fixture
def peer(engine):
    return Peer(engine)


def test_padding_priorities_continuations_trailers_and_unknown_frames_are_taken(peer):
    fields = block(POST)
    data = frame(PRIORITY, 0, 9, bytes(5)) + frame(99, 0, 5, b"x")
    data += frame(HEADERS, PADDED | HAS_PRIORITY, 1, b"\2" + bytes(5) + fields[:3] + bytes(2))
    data += frame(CONTINUATION, END_HEADERS, 1, fields[3:]) + frame(DATA, PADDED, 1, b"\1" + query()[:5] + b"\0")
    data += frame(DATA, 0, 1, query()[5:]) + request(1, [("x-trailer", "1")])
    output = [each for byte in data for each in peer.send(bytes([byte]))]
    assert [each[:3] for each in output] == [(HEADERS, END_HEADERS, 1), (DATA, END_STREAM, 1)]
    assert output[1][3].endswith(bytes([192, 0, 2, 1]))
    assert peer.session.held_bytes == 0


def test_a_waiting_request_holds_up_no_other(peer):
    assert peer.finished(get(1, "far.test") + get(3, "a.test") + get(5, "cancelled.test")) == [3]
    peer.send(frame(RST_STREAM, 0, 5, bytes(4)))
    peer.fail_fetches()
    assert (peer.finished(), peer.session.held_bytes) == ([1], 0)


def test_replies_keep_within_both_windows(peer):
    def sizes(data):
        found = [(stream, len(payload)) for kind, _, stream, payload in peer.send(data) if kind == DATA]
        assert all(size <= 16384 for _, size in found)
        return [sum(size for stream, size in found if stream == each) for each in (1, 3)]

    whole = len(query("big.test")) + 2000 * 28
    assert sizes(setting(4, 10) + get(1, "big.test", "AAAA") + get(3, "big.test", "AAAA")) == [10, 10]
    assert sizes(frame(WINDOW_UPDATE, 0, 3, (5).to_bytes(4))) == [0, 5]
    assert sizes(setting(4, 100000)) == [whole - 10, 65535 - whole - 15]
    assert sizes(frame(WINDOW_UPDATE, 0, 0, (100000).to_bytes(4))) == [0, 2 * whole - 65535]
    assert peer.session.held_bytes == 0


def test_the_window_for_requests_reopens(peer):
    body = query(use_edns=0, pad=16000, payload=65535)
    data = b"".join(request(stream, POST, 0) + frame(DATA, END_STREAM, stream, body) for stream in range(1, 100, 2))
    updates = [int.from_bytes(payload) for kind, _, _, payload in peer.send(data) if kind == WINDOW_UPDATE]
    assert 0 <= 50 * len(body) - sum(updates) < 2**17


def test_a_smaller_header_table_is_acknowledged_in_the_next_block(peer):
    blocks = [payload for kind, _, _, payload in peer.send(setting(1, 0) + request(1) + request(3)) if kind == HEADERS]
    assert [each[0] for each in blocks] == [0x20, 0x88]


@pytest.mark.parametrize(
    ("data", "error"),
    [
        (request(1, GET[:2]), PROTOCOL),
        (request(1, [*GET, GET[0]]), PROTOCOL),
        (request(1, [("a", "b"), *GET]), PROTOCOL),
        (request(1, [*GET, (":status", "200")]), PROTOCOL),
        (request(1, [*GET, ("Upper", "b")]), PROTOCOL),
        (request(1, [*GET, ("a", "b\r\nc: d")]), PROTOCOL),
        (request(1, [*GET, ("connection", "close")]), PROTOCOL),
        (request(1, [*GET, ("te", "gzip")]), PROTOCOL),
        (request(1, [*POST, ("content-length", "5")], 0) + frame(DATA, END_STREAM, 1, query()), PROTOCOL),
        (request(1, POST, 0) + request(1, [("a", "b")], 0), PROTOCOL),
        (get(1, "far.test") + frame(DATA, 0, 1, b"x"), STREAM_CLOSED),
        (get(1, "far.test") + frame(WINDOW_UPDATE, 0, 1, b"\x7f\xff\xff\xff"), FLOW_CONTROL),
    ],
    ids=lambda value: "",
)
def test_a_malformed_request_resets_only_its_stream(peer, data, error):
    assert peer.send(data) == [(RST_STREAM, 0, 1, error.to_bytes(4))]
    assert peer.finished(request(3)) == [3]


@pytest.mark.parametrize(
    ("data", "error"),
    [
        (request(2), PROTOCOL),
        (request(5) + request(3), PROTOCOL),
        (frame(DATA, 0, 1), PROTOCOL),
        (frame(RST_STREAM, 0, 1, bytes(4)), PROTOCOL),
        (frame(PUSH_PROMISE, 0, 1, bytes(4)), PROTOCOL),
        (frame(PING, 0, 1, bytes(8)), PROTOCOL),
        (frame(CONTINUATION, END_HEADERS, 1), PROTOCOL),
        (frame(HEADERS, 0, 1) + frame(PING, 0, 0, bytes(8)), PROTOCOL),
        (frame(HEADERS, PADDED, 1, b"\5"), PROTOCOL),
        (frame(WINDOW_UPDATE, 0, 0, bytes(4)), PROTOCOL),
        (setting(5, 100), PROTOCOL),
        (setting(4, 2**31), FLOW_CONTROL),
        (frame(WINDOW_UPDATE, 0, 0, b"\x7f\xff\xff\xff"), FLOW_CONTROL),
        (frame(PING, 0, 0, bytes(7)), FRAME_SIZE),
        (frame(SETTINGS, 0, 0, bytes(5)), FRAME_SIZE),
        (frame(DATA, 0, 1, bytes(16385))[:9], FRAME_SIZE),
        (frame(HEADERS, END_HEADERS, 1, b"\xff\x7f"), COMPRESSION),
        (frame(HEADERS, 0, 1) + 3 * frame(CONTINUATION, 0, 1, bytes(16000)), CALM),
        (frame(HEADERS, 0, 1) + 3000 * frame(CONTINUATION, 0, 1), CALM),
        (3000 * frame(PING, 0, 0, bytes(8)), CALM),
        (3000 * frame(SETTINGS), CALM),
        (3000 * frame(PRIORITY, 0, 1, bytes(5)), CALM),
        (request(1, POST, 0) + 3000 * frame(DATA, 0, 1), CALM),
        (b"".join(request(each, POST, 0) + frame(RST_STREAM, 0, each, bytes(4)) for each in range(1, 6000, 2)), CALM),
        (b"".join(frame(HEADERS, END_HEADERS, each, b"\x82") for each in range(1, 6000, 2)), CALM),  # we reset these
    ],
    ids=lambda value: "",
)
def test_a_violation_or_a_flood_ends_the_connection(peer, data, error):
    kind, _, _, payload = peer.send(data)[-1]
    assert (kind, int.from_bytes(payload[4:]), peer.session.is_over) == (GOAWAY, error, True)


def test_a_client_that_asks_may_send_a_few_frames_with_each_request(peer):
    fields, update = block(GET), frame(WINDOW_UPDATE, 0, 0, (20).to_bytes(4))
    requests = {stream: frame(HEADERS, 5, stream, fields) + 2 * update for stream in range(1, 20000, 2)}
    cancels = {stream: frame(RST_STREAM, 0, stream, bytes(4)) for stream in range(1, 20000, 10)}
    assert len(peer.finished(b"".join(each + cancels.get(stream, b"") for stream, each in requests.items()))) == 10000


def test_streams_past_the_limit_are_refused(peer):
    output = peer.send(b"".join(request(stream, POST, 0) for stream in range(1, 259, 2)))
    assert output == [(RST_STREAM, 0, 257, REFUSED.to_bytes(4))]


def test_resetting_a_stream_makes_no_room_for_more_fetches(peer):
    peer.send(b"".join(get(each, f"{each}.test") + frame(RST_STREAM, 0, each, bytes(4)) for each in range(1, 600, 2)))
    assert len(peer.service.misses) == 128


def test_a_small_block_that_expands_is_too_long(peer):
    bomb = block(GET) + b"\x40\1a\x7f\xa1\x1e" + 4000 * b"x" + 10000 * b"\xbe"
    ((_, _, _, fields),) = peer.send(frame(HEADERS, END_HEADERS | END_STREAM, 1, bomb))
    assert hpack.Decoder().decode(fields)[0] == (":status", "431")


def test_the_end_is_announced_and_what_was_on_its_way_is_answered(peer):
    peer.session.announce_end()
    warning, ping = peer.send()
    assert warning == (GOAWAY, 0, 0, b"\x7f\xff\xff\xff" + bytes(4))
    last = peer.send(get(1, "far.test") + frame(PING, 1, 0, ping[3]) + request(3))
    assert (last, peer.session.is_over) == ([(GOAWAY, 0, 0, (1).to_bytes(4) + bytes(4))], False)
    peer.fail_fetches()
    assert (peer.finished(), peer.session.is_over) == ([1], True)
