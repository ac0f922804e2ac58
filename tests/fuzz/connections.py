"""Fuzzes what comes before a query on a connection: PROXY headers, TLS, HTTP in both versions, and HPACK."""

import contextlib
import ipaddress
import ssl
import struct

import h11
import hpack
import trustme
from workers.transport.connections.hpack import FieldDecoder

from appliance.sources.certificates import read_pair
from appliance.sources.text import Document
from perf.loads.encrypted_clients import offer_only
from tests.fuzz.fences import fenced
from tests.fuzz.served import Served
from tests.rig.connections import (
    MEDIA_TYPE,
    PREFACE,
    PROXY_SIGNATURE,
    frame,
    framed,
    frames_in,
    proxy_header,
    query,
    target,
)
from tests.rig.sessions import service_of, session_of
from workers.forwarding.answers import failure
from workers.transport.connections.tls import TlsContext

_PROXY = ipaddress.ip_address("::ffff:127.0.0.1")
_FIELDS = [
    *[(":method", "GET"), (":scheme", "https"), (":path", target(query("large.z.test", "TXT"), "/dns-query/an-id"))],
    *[("accept", "*/*"), ("x-forwarded-for", "[fd00::1]:1, 10.0.0.1:2")],
]
_POST = [(":method", "POST"), (":scheme", "https"), (":path", "/dns-query"), ("content-type", MEDIA_TYPE)]
_QUERY = query("www.up.test")


def _service():
    service = service_of(Served().engine, lambda *_: (each for each in [None]))
    service.settings.change(10, 1, [(_PROXY.packed, _PROXY.packed)])
    return service


def _in_pieces(data):
    """The first byte chooses their size."""
    size = 1 + (data[0] >> 2) ** 2
    return [fenced(data[at : at + size]) for at in range(1, len(data), size)]


class ProxyHeaders:
    """Checks the client and the queries against a second reading of the header."""

    words, max_size = [PROXY_SIGNATURE, b"\x21\x11\0\x0c", b"\x21\x21\0\x24", b"\x20\0\0\0"], 300

    def __init__(self):
        self._service = _service()
        sources = ("10.0.0.1", "2001:db8::1", "127.0.0.1", "::ffff:198.51.100.1")
        self.seeds = [b"\x08" + proxy_header(each, b"\4\0\1x") + framed(1, "a.test") for each in sources]

    def check(self, data):
        if not data:
            return
        session, expected = session_of(self._service, "proxy+dns://127.0.0.1"), _read_header(data[1:])
        output = b"".join(map(session.exchange, _in_pieces(data)))
        assert session.is_over == (expected is False)
        if expected:
            assert session.client_address == expected[0]
        assert not output or (expected and expected[1])
        session.end()
        self._service.misses.clear()


def _read_header(data):
    """Return the client and what follows; None if more must come, or False if it is malformed."""
    if not PROXY_SIGNATURE.startswith(data[:12]):
        return False
    if len(data) < 16:
        return None
    command, protocol, size = struct.unpack_from(">BBH", data, 12)
    family, kind = divmod(protocol if command == 0x21 else 0, 16)
    if command not in (0x20, 0x21) or family > 3 or kind > 2 or not {1: 12, 2: 36}.get(family, 0) <= size <= 4080:
        return False
    client = {1: _PROXY.packed[:12] + data[16:20], 2: data[16:32]}.get(family, _PROXY.packed)
    return (client, data[16 + size :]) if len(data) >= 16 + size else None


class _Http:
    """Whatever comes, the output is sound HTTP, and the session holds a bounded amount and leaves nothing behind."""

    start = b""

    def __init__(self):
        self._service = _service()

    def check(self, data):
        if not data:
            return
        service, session = self._service, session_of(self._service)
        output, pieces = session.exchange(self.start), _in_pieces(data)
        for number, piece in enumerate(pieces):
            if data[0] & 1 and number == len(pieces) // 2:
                session.announce_end()
            output += session.exchange(piece)
            while service.misses and (data[0] & 2 or number == len(pieces) - 1):
                miss, ticket = service.misses.pop()
                service.resume(ticket, failure(miss))
                output += session.exchange(b"")
        assert session.held_bytes < 2**24
        session.end()
        self.check_output(output + session.exchange(b""))
        assert session.held_bytes == 0


class Http1Requests(_Http):
    words = (
        *(b"GET ", b"POST ", b"/dns-query", b"?dns=", b" HTTP/1.1\r\n", b" HTTP/1.0\r\n", b"Host: x\r\n", b"http://"),
        *(b"Content-Length: ", b"Transfer-Encoding: chunked\r\n", b"Expect: 100-continue\r\n", b"%3D"),
        *(b"Connection: close\r\n", b"Connection: keep-alive\r\n", b"X-Forwarded-For: ", b"Accept: ", b"0\r\n\r\n"),
    )
    max_size = 1000
    start = b"\r\n"  # so that it is never taken for HTTP/2

    def __init__(self):
        super().__init__()
        fields = "".join(f"{name}: {value}\r\n" for name, value in _FIELDS[3:])
        post = f"POST /dns-query HTTP/1.1\r\nHost: x\r\nContent-Type: {MEDIA_TYPE}\r\n".encode()
        self.seeds = [
            b"\x10" + 2 * f"GET {_FIELDS[2][1]} HTTP/1.1\r\nHost: x\r\n{fields}\r\n".encode(),
            b"\x12" + post + b"Expect: 100-continue\r\nContent-Length: %d\r\n\r\n%s" % (len(_QUERY), _QUERY),
            b"\x21" + post + b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (len(_QUERY), _QUERY),
        ]

    def check_output(self, output):
        while output:
            client = h11.Connection(h11.CLIENT)
            client.send(h11.Request(method="GET", target="/", headers=[("Host", "x")]))
            client.receive_data(output)
            while not isinstance(event := client.next_event(), h11.EndOfMessage):
                if event is h11.NEED_DATA:
                    assert output == b"HTTP/1.1 100 Continue\r\n\r\n"
                    return
            output = client.trailing_data[0]


class Http2Frames(_Http):
    words = (
        *(frame(kind, 0, stream, bytes(size)) for kind, stream, size in [(2, 1, 5), (3, 1, 4), (6, 0, 8), (7, 0, 8)]),
        *(frame(4, 0, 0, struct.pack(">HI", name, 5)) for name in (1, 4)),
        *(frame(8, 0, stream, (1000).to_bytes(4)) for stream in (0, 1)),
        *(frame(6, 1, 0, b"farewell"), frame(9, 4, 1), frame(0, 1, 1), frame(1, 5, 3, b"\x82\x87\xbe")),
    )
    max_size = 1000
    start = PREFACE + frame(4)

    def __init__(self):
        super().__init__()
        get, post = (hpack.Encoder().encode(each) for each in (_FIELDS, _POST))
        self.seeds = [
            b"\x11" + frame(1, 5, 1, get) + frame(1, 1, 3, get[:9]) + frame(9, 4, 3, get[9:]) + self.words[8],
            b"\x22" + frame(1, 4, 1, post) + frame(0, 8, 1, b"\1" + _QUERY + b"\0") + frame(1, 5, 1),
            b"\x40"
            + self.words[5]
            + frame(1, 5, 1, get)
            + self.words[7]
            + frame(1, 4, 3, post)
            + frame(0, 1, 3, _QUERY),
        ]

    def check_output(self, output):
        decoder, left, ended = hpack.Decoder(), {}, set()
        for kind, flags, stream, payload in frames_in(output):
            assert len(payload) <= 16384
            if kind == 1:
                assert stream not in left
                left[stream] = int(dict(decoder.decode(payload))["content-length"])
            elif kind == 0:
                left[stream] -= len(payload)
            if kind <= 1:
                assert (stream not in ended, left[stream] == 0) == (True, bool(flags & 1))
            if kind == 3 or (kind <= 1 and flags & 1):
                ended.add(stream)


class HeaderBlocks:
    """Whatever our decoder takes, the library hpack reads in the same way."""

    words, max_size = [b"\x3f\xe1\x1f", b"\x20", b"\x40\1a\1b", b"\xbe", b"\xff\xff\xff\xfc"], 400

    def __init__(self):
        encoder = hpack.Encoder()
        self.seeds = [encoder.encode(_FIELDS) + encoder.encode(_FIELDS), hpack.Encoder().encode(_POST, huffman=False)]

    def check(self, data):
        if (fields := FieldDecoder().decode(fenced(data))) is not None:
            assert fields == hpack.Decoder(2**20).decode(data, raw=True)


class TlsRecords:
    """What surrounds OpenSSL. The input comes before a handshake, or else is a client's plain text after a real one."""

    words, max_size = (b"\x16\3\3", b"\x14\3\3\0\1\1", b"\x17\3\3", b"\x15\3\3\0\2\1\0", PROXY_SIGNATURE), 900

    def __init__(self):
        issued, self._service = trustme.CA().issue_cert("dns.test"), _service()
        pem = Document("pair", data=issued.private_key_and_cert_chain_pem.bytes())
        pair = read_pair(pem, pem, False)
        self._service.settings.tls = TlsContext(pair.chain, pair.key)
        self._context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self._context.check_hostname, self._context.verify_mode = False, ssl.CERT_NONE
        offer_only(self._context, "X25519")
        header, hello = proxy_header("10.0.0.1"), b"\x16\3\1\0\x30\1\0\0\x2c\3\3" + bytes(42)
        self.seeds = [b"\x10" + hello, b"\x11" + header + hello, b"\x12" + framed(), b"\x23" + header + framed()]

    def check(self, data):
        if not data:
            return
        session = session_of(self._service, "proxy+tls://127.0.0.1" if data[0] & 1 else "tls://127.0.0.1")
        if data[0] & 2:
            self._converse(session, _in_pieces(data))
        else:
            for piece in _in_pieces(data):
                session.exchange(piece)
        session.end()
        session.exchange(b"")
        self._service.misses.clear()
        assert session.held_bytes == 0

    def _converse(self, session, pieces):
        incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        client = self._context.wrap_bio(incoming, outgoing, server_hostname="an-id.dns.test")
        with contextlib.suppress(ssl.SSLWantReadError):
            client.do_handshake()
        incoming.write(session.exchange(outgoing.read()))
        for piece in pieces:
            client.write(piece)
        records = outgoing.read()
        incoming.write(session.exchange(fenced(records[:77])) + session.exchange(fenced(records[77:])))
        session.end()
        incoming.write(session.exchange(b""))
        while pieces and client.read(65536):  # it raises unless all is sound and ends in close_notify
            pass
