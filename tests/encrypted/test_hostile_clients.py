"""Clients that take what they can, against a worker whose memory is capped. Another client is served throughout."""

import contextlib
import resource
import select
import socket
import ssl
import struct

import psutil
import pytest

from perf.loads.encrypted_clients import offer_only
from tests.rig.appliance import outcome
from tests.rig.connections import PREFACE, Listening, frame, framed, is_closed, query, replies, target
from tests.rig.machine import eventually

HOSTS = "192.0.2.1 a.test\n" + "".join(f"::{number:x} big.test\n" for number in range(2000))
HOSTILE, ROOM = "127.0.0.66", 160 * 2**20


class Capped(Listening):
    def cuts(self, cause):
        return self.metrics()("shardns_cut_connections_total", cause=cause)

    def open(self, scheme, data=b"", source=HOSTILE):
        sock = self.sockets.enter_context(self.plain(scheme, source))
        with contextlib.suppress(ConnectionError):
            sock.sendall(data)
        return sock


@pytest.fixture
def server(tmp_path, request):
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    with Capped(tmp_path) as server, contextlib.ExitStack() as server.sockets:
        server.serve_hosts(HOSTS, server=f'tcp_idle_timeout = "{getattr(request, "param", "1h")}"', workers=1)
        (worker,) = server.children("worker")
        before = worker.memory_info()
        worker.rlimit(psutil.RLIMIT_DATA, 2 * (before.data + 2 * ROOM,))
        server.bystander = server.sockets.enter_context(server.secure())
        yield server
        for sock in (server.bystander, server.sockets.enter_context(server.secure()))[hasattr(request, "param") :]:
            sock.sendall(framed())
            assert outcome(replies(sock, 1)[0]) == server.lookup("a.test") == ["192.0.2.1"]
        assert worker.memory_info().data - before.data < ROOM


def client_hello(server, group="X25519"):
    context, output = server.context(), ssl.MemoryBIO()
    offer_only(context, group)
    with contextlib.suppress(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), output, server_hostname="dns.test").do_handshake()
    return output.read()


def test_replies_that_flow_control_holds_back_are_limited_in_all(server):
    path = target(query("big.test", "AAAA")).encode()
    requests = b"".join(frame(1, 5, stream, b"\x82\x87\4%c%s" % (len(path), path)) for stream in range(1, 256, 2))
    hoard = [server.open("http", PREFACE + frame(4, payload=struct.pack(">HI", 4, 0)) + requests) for _ in range(60)]
    eventually(lambda: sum(map(is_closed, hoard)) >= 50)  # each asks for 7 MB
    assert server.cuts("memory") >= 50


def test_unfinished_bodies_are_limited_in_all(server):
    post = b"\x83\x87\4\x0a/dns-query\x0f\x10\x17application/dns-message"
    requests = b"".join(frame(1, 4, each, post) + 3 * frame(0, 0, each, bytes(16000)) for each in range(1, 256, 2))
    hoard = [server.open("http", PREFACE + frame(4) + requests) for _ in range(40)]
    eventually(lambda: sum(map(is_closed, hoard)) >= 28)  # each sends 6 MB


def test_clients_that_never_read_are_not_answered_into_memory(server):
    context = server.context()
    for _ in range(100):
        sock = server.sockets.enter_context(server.secure(context=context, source=HOSTILE))
        sock.sendall(500 * framed(1, "big.test", "AAAA"))  # 28 MB of replies
    eventually(lambda: server.status()["transports"]["tls"] >= 100)
    assert server.lookup("a.test", tcp=True) == ["192.0.2.1"]
    assert server.status()["transports"]["tls"] < 100 * 20


@pytest.mark.parametrize("server", ["1s"], indirect=True)
def test_a_client_that_does_not_read_is_reset_and_an_idle_one_is_told(server):
    sock = server.sockets.enter_context(server.secure(source=HOSTILE))
    sock.sendall(500 * framed(1, "big.test", "AAAA"))
    eventually(lambda: server.cuts("stalled") == 1)
    assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
    assert server.bystander.recv(1) == b""


def test_handshakes_are_limited_in_number_and_in_time(server):
    hello = client_hello(server)
    silent, split = server.open("tls", source="127.0.0.2"), server.open("https", hello[:20], "127.0.0.2")
    hoard = [server.open("tls", hello) for _ in range(1100)]
    eventually(lambda: server.cuts("handshakes"))
    with server.secure() as sock:
        sock.sendall(framed())
        assert replies(sock, 1)
    eventually(lambda: all(map(is_closed, [silent, split, *hoard])))
    assert server.cuts("handshakes") <= 1100 - 1024 + 1


def test_more_clients_than_the_limit_may_connect_at_once(server):
    """Each sends its last message as soon as it can, but the worker finds all the hellos waiting together."""
    (worker,), context, clients = server.children("worker"), server.context(), []
    offer_only(context, "X25519")
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    opened = [server.open("tls", source=f"127.1.{number // 200}.{number % 200 + 1}") for number in range(1200)]
    worker.suspend()
    for plain in opened:
        sock = server.sockets.enter_context(context.wrap_socket(plain, do_handshake_on_connect=False))
        sock.setblocking(False)
        with contextlib.suppress(ssl.SSLWantReadError):
            sock.do_handshake()
        clients.append(sock)
    worker.resume()
    for sock in clients:
        sock.settimeout(30)
        sock.do_handshake()
    eventually(lambda: server.metrics()("shardns_tls_handshakes_total", outcome="full") == 1201)


@pytest.mark.parametrize("is_retry", [False, True])
def test_a_hello_that_claims_to_be_huge_is_refused_at_once(server, is_retry):
    sock = server.open("tls")
    if is_retry:  # a key share for P-521 makes the server ask for another
        only_p521, both = map(bytes.fromhex, ["000b000403000102 000a000400020019", "000b00020100 000a000600040019001d"])
        sock.sendall(client_hello(server, "secp521r1").replace(only_p521, both))
        assert sock.recv(4096)[11:15] == bytes.fromhex("cf21ad74")
    sock.sendall(b"\x14\3\3\0\1\1" * is_retry + b"\x16\3\3\0\6\1" + (131000).to_bytes(3) + b"\3\3")
    sock.settimeout(8)  # less than a handshake may take
    assert sock.recv(4096) == b""


def test_a_client_that_pipelines_misses_is_not_read_into_memory(listening, upstreams):
    listening.serve_hosts("", f'[forward]\nupstreams = ["{upstreams().url}"]', workers=1)
    with listening.secure() as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 65536)
        sock.setblocking(False)
        sent = answered = 0
        pattern = framed(1, "0000000.test")
        while answered < 3000 * (len(pattern) + 16):
            with contextlib.suppress(ssl.SSLWantWriteError):
                while sent < 300_000:
                    sock.send(b"".join(pattern.replace(7 * b"0", b"%07d" % (sent + each)) for each in range(500)))
                    sent += 500
            select.select([sock], [], [], 30)
            with contextlib.suppress(ssl.SSLWantReadError):
                answered += len(sock.recv(65536))
    assert sent < 100_000


def test_a_handshake_does_not_wait_behind_another_clients(server):
    (worker,) = server.children("worker")
    hello = client_hello(server)
    hoard, late = [server.open("tls") for _ in range(800)], server.open("tls", source="127.0.0.2")
    eventually(lambda: server.status()["connections"]["tls"] == 802)
    worker.suspend()
    for sock in (*hoard, late):
        sock.setsockopt(socket.SOL_SOCKET, 35, 1)  # SO_TIMESTAMPNS
        sock.sendall(hello)
    worker.resume()
    times = [struct.unpack("qq", sock.recvmsg(1, 64)[1][0][2]) for sock in (late, *hoard)]
    assert sorted(times).index(times[0]) < 10
