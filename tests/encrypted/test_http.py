"""What a request over HTTP means (RFC 8484), in both versions, and the framing of HTTP/1.1."""

import email.utils
import re
import time

import dns.message
import h2.config
import h2.connection
import h2.events
import pytest

from tests.rig.appliance import outcome
from tests.rig.connections import MEDIA_TYPE, query, target
from tests.rig.engine import Answerer
from tests.rig.sessions import service_of, session_of
from workers.forwarding.answers import failure

CONFIG = """
    [server]
    trusted = ["127.0.0.0/8", "10.0.0.0/8", "fd00::/8"]
    proxies = ["127.0.0.1", "10.9.0.0/16"]
    [hosts]
    inline = "192.0.2.1 a.test"
    ttl = 300
    records = "alias.test. 20 CNAME a.test."
    [[zone]]
    name = "z.test"
    file = "zone"
    [[forward.rule]]
    domains = ["far.test"]
    upstreams = ["127.0.0.2"]
    [[group]]
    name = "kids"
    ids = ["k3v9x2m7"]
"""
ZONE = "@ 900 SOA ns root 1 1 1 1 45\n@ 900 NS a.test.\n"
POST = {"content-type": MEDIA_TYPE}
GET = f"GET {target()} HTTP/1.1\r\nHost: x\r\n\r\n".encode()
POST_HEAD = f"POST /dns-query HTTP/1.1\r\nHost: x\r\nContent-Type: {MEDIA_TYPE}\r\n".encode()


@pytest.fixture(scope="module")
def service():
    return service_of(Answerer(CONFIG, zone=ZONE).engine)


def responses(data):
    """Return the status, the header fields and the body of each response of HTTP/1.1."""
    found = []
    while data:
        head, _, data = data.partition(b"\r\n\r\n")
        line, *lines = head.decode().split("\r\n")
        fields = {name.lower(): value for name, value in (each.split(": ", 1) for each in lines)}
        size = int(fields.get("content-length", 0))
        found.append((int(line.split()[1]), fields, data[:size]))
        data = data[size:]
    return found


def statuses(data):
    return [status for status, _, _ in responses(data)]


def by_http1(session, method, path, fields, body):
    fields = [("Host", "x"), *fields, *[("Content-Length", len(body))] * bool(body)]
    head = "".join(f"{name.title()}: {value}\r\n" for name, value in fields)
    (response,) = responses(session.exchange(f"{method} {path} HTTP/1.1\r\n{head}\r\n".encode() + body))
    return response


def by_http2(session, method, path, fields, body):
    client = h2.connection.H2Connection(h2.config.H2Configuration(header_encoding="ascii"))
    client.initiate_connection()
    client.receive_data(session.exchange(client.data_to_send()))
    client.send_headers(1, [(":method", method), (":scheme", "https"), (":authority", "x"), (":path", path), *fields])
    for at in range(0, len(body), 10000):
        client.send_data(1, body[at : at + 10000])
    client.end_stream(1)
    events = client.receive_data(session.exchange(client.data_to_send()))
    fields = next(dict(each.headers) for each in events if isinstance(each, h2.events.ResponseReceived))
    return int(fields[":status"]), fields, b"".join(e.data for e in events if isinstance(e, h2.events.DataReceived))


@pytest.fixture(params=[by_http1, by_http2])
def send(request, service):
    def send(method="GET", path=None, fields=(), body=b"", **options):
        fields = list(fields.items() if isinstance(fields, dict) else fields)
        return request.param(session_of(service, **options), method, path or target(), fields, body)

    return send


def answer_of(response):
    return outcome(dns.message.from_wire(response[2])) if response[0] == 200 else response[0]


def test_get_and_post_get_the_same_response(send):
    for status, fields, body in (send(), send("POST", "/dns-query", POST, query())):
        assert (status, fields["content-type"], fields["content-length"]) == (200, MEDIA_TYPE, str(len(body)))
        assert outcome(dns.message.from_wire(body)) == ["192.0.2.1"]
        assert abs(email.utils.parsedate_to_datetime(fields["date"]).timestamp() - time.time()) < 60


@pytest.mark.parametrize(
    ("name", "rtype", "seconds"),
    [
        ("a.test", "A", 300),
        ("alias.test", "A", 20),
        ("no.z.test", "A", 45),
        ("z.test", "SOA", 900),
        ("no.test", "A", 0),
    ],
)
def test_a_response_is_fresh_for_its_least_ttl_and_only_for_its_client(send, name, rtype, seconds):
    assert send(path=target(query(name, rtype, use_edns=0)))[1]["cache-control"] == f"private, max-age={seconds}"


@pytest.mark.parametrize(
    ("method", "path", "fields", "body", "status"),
    [
        ("GET", target().replace("?", "?ct&x=1&") + "&dns=", {}, b"", 200),
        ("GET", target(query("ab.test")) + "%3D%3D", {"accept": "text/html, */*;q=0.2"}, b"", 200),
        ("GET", target(path="/dns-query/"), {"accept": MEDIA_TYPE}, b"ignored", 200),
        ("POST", "/dns-query?dns=x", {"content-type": "Application/DNS-Message; x=y"}, query(), 200),
        ("POST", "/dns-query", POST, query(use_edns=0, pad=60000, payload=65535), 200),
        ("GET", "/dns-query", {}, b"", 400),
        ("GET", "/dns-query?name=a.test", {}, b"", 400),
        ("GET", target() + "+", {}, b"", 400),
        ("GET", target() + "A", {}, b"", 400),
        ("POST", "/dns-query", POST, b"", 400),
        ("POST", "/dns-query", POST, query()[:11], 400),
        ("POST", "/dns-query", POST, b"\0\0\x80" + query()[3:], 400),
        ("GET", target(path="/"), {}, b"", 404),
        ("GET", target(path="/dns-queryx"), {}, b"", 404),
        ("GET", target(path="/dns-query/a/b"), {}, b"", 404),
        ("GET", target(path="/dns-query/a.b"), {}, b"", 404),
        ("PUT", "/dns-query", POST, query(), 405),
        ("HEAD", target(), {}, b"", 405),
        ("get", target(), {}, b"", 405),
        ("GET", target(), {"accept": "application/dns-json"}, b"", 406),
        ("POST", "/dns-query", POST, bytes(65536), 413),
        ("POST", "/dns-query", {}, query(), 415),
        ("POST", "/dns-query", {"content-type": "text/plain"}, query(), 415),
        ("GET", target(), {"x-a": 9000 * "a", "x-b": 9000 * "b"}, b"", 431),
    ],
    ids=lambda value: str(value)[:24],
)
def test_each_request_gets_its_status(send, method, path, fields, body, status):
    found, fields, body = send(method, path, fields, body)
    assert (found, bool(body)) == (status, status == 200)
    assert fields.get("allow") == ("GET, POST" if status == 405 else None)


def test_a_malformed_query_gets_formerr(send):
    assert answer_of(send("POST", "/dns-query", POST, query()[:-1])) == "FORMERR"


def test_a_listener_may_have_another_path(send):
    paths = ("/a/b", "/a/b/k3v9x2m7", "/dns-query")
    assert [send(path=target(path=each), listener="http://[::1]/a/b")[0] for each in paths] == [200, 200, 404]


@pytest.mark.parametrize(
    ("path", "expected"),
    [("/k3v9x2m7", ["192.0.2.1"]), ("/K3V9X2M7/", ["192.0.2.1"]), ("/k3v9x2m8", "REFUSED"), ("", "REFUSED")],
)
def test_a_known_id_makes_a_stranger_trusted(send, path, expected):
    assert answer_of(send(path=target(path=f"/dns-query{path}"), client="198.51.100.1")) == expected


@pytest.mark.parametrize(
    ("peer", "lines", "expected"),
    [
        ("127.0.0.1", [], ["192.0.2.1"]),
        ("127.0.0.1", ["198.51.100.1"], "REFUSED"),
        ("127.0.0.1", ["10.0.0.1, 198.51.100.1"], "REFUSED"),  # the client has forged the first
        ("127.0.0.1", ["10.0.0.1", "198.51.100.1"], "REFUSED"),
        ("127.0.0.1", ["10.0.0.1,198.51.100.1 , 10.9.0.1"], "REFUSED"),  # through two proxies
        ("127.0.0.1", ["nonsense, 198.51.100.1, 10.0.0.1:4000"], ["192.0.2.1"]),
        ("127.0.0.1", ["[2001:db8::1]:4000"], "REFUSED"),
        ("127.0.0.1", ["fd00::1"], ["192.0.2.1"]),
        ("127.0.0.1", ["10.0.0.1, unknown"], 400),
        ("127.0.0.2", ["198.51.100.1"], ["192.0.2.1"]),  # no proxy, so it is itself the client
        ("198.51.100.1", ["10.0.0.1"], "REFUSED"),
    ],
)
def test_only_a_proxy_names_the_client(send, peer, lines, expected):
    assert answer_of(send(fields=[("x-forwarded-for", line) for line in lines], client=peer)) == expected


def test_requests_may_be_pipelined_and_split_anywhere(service):
    wire = query()
    chunked = b"Transfer-Encoding: chunked\r\n\r\n0A;x=y\r\n%s\r\n%x\r\n%s\r\n0\r\nA: b\r\n\r\n" % (
        wire[:10],
        len(wire) - 10,
        wire[10:],
    )
    data = GET + POST_HEAD + b"Content-Length: %d\r\n\r\n%s\r\n" % (len(wire), wire) + POST_HEAD + chunked
    data += b"GET /x HTTP/1.1\nHost: x\n\n" + GET.replace(b"GET ", b"GET https://x:1")
    for size in (1, 7, len(data)):
        session = session_of(service)
        output = b"".join(session.exchange(data[at : at + size]) for at in range(0, len(data), size))
        assert (statuses(output), session.is_over, session.held_bytes) == ([200, 200, 200, 404, 200], False, 0)


def test_responses_keep_their_order_while_one_waits(service):
    session = session_of(service)
    assert session.exchange(GET.replace(target().encode(), target(query("far.test")).encode()) + GET) == b""
    miss, ticket = service.misses.pop()
    assert service.resume(ticket, failure(miss)) is session
    assert list(map(answer_of, responses(session.exchange(b"")))) == ["SERVFAIL", ["192.0.2.1"]]


def test_a_client_that_expects_100_gets_it_or_the_failure(service):
    head, session = b"Expect: 100-continue\r\nContent-Length: %d\r\n\r\n" % len(query()), session_of(service)
    assert statuses(session.exchange(POST_HEAD + head)) == [100]
    assert statuses(session.exchange(query() + POST_HEAD.replace(b"/dns-q", b"/x") + head)) == [200, 404]
    assert session.is_over


@pytest.mark.parametrize(
    ("version", "field", "connection"),
    [(b"1.1", b"", None), (b"1.1", b"close", "close"), (b"1.0", b"", "close"), (b"1.0", b"Keep-Alive", "keep-alive")],
)
def test_the_connection_stays_as_the_client_asks(service, version, field, connection):
    session = session_of(service)
    output = session.exchange(GET.replace(b"1.1\r\n", b"%s\r\nConnection: %s\r\n" % (version, field)))
    assert (responses(output)[0][1].get("connection"), session.is_over) == (connection, connection == "close")


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (b"nonsense\r\n", 400),
        (b"GET / HTTP/2.0\r\n", 505),
        (b"GET / HTTP/1.1\r\n\r\n", 400),
        (b"GET /" + 17000 * b"a", 414),
        (POST_HEAD + 17000 * b"a", 431),
        (POST_HEAD + b"Host: y\r\n\r\n", 400),
        (POST_HEAD + b"Content-Length : 1\r\n\r\n", 400),
        (POST_HEAD + b" folded\r\n\r\n", 400),
        (POST_HEAD + b"A: b\rContent-Length: 1\r\n\r\n", 400),
        (POST_HEAD + b"Content-Length: +1\r\n\r\n", 400),
        (POST_HEAD + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n", 400),
        (POST_HEAD + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n", 400),
        (POST_HEAD + b"Content-Length: 99999999999999999999999\r\n\r\n", 413),
        (POST_HEAD + b"Transfer-Encoding: gzip, chunked\r\n\r\n", 501),
        (POST_HEAD + b"Transfer-Encoding: chunked\r\n\r\n1;\na\r\n0\r\n\r\n", 400),
        (POST_HEAD + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\n0\r\n\r\n", 400),
        (POST_HEAD + b"Transfer-Encoding: chunked\r\n\r\nx\r\n", 400),
        (POST_HEAD + b"Transfer-Encoding: chunked\r\n\r\n1\r\nab\r\n", 400),
        (POST_HEAD + b"Transfer-Encoding: chunked\r\n\r\n10000000000000000\r\n", 413),
    ],
    ids=lambda value: re.sub(r"\W", "", str(value)[-30:]),
)
def test_a_request_whose_end_is_in_doubt_ends_the_connection(service, data, status):
    session = session_of(service)
    assert (statuses(session.exchange(data + GET)), session.is_over) == ([status], True)
