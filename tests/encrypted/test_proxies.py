"""The PROXY protocol, and the real dnsdist and nginx in front of the daemon."""

import contextlib
import json
import re
import socket
import subprocess

import dns.message
import dns.query
import pytest

from perf.rig import servers
from tests.rig.appliance import TIMEOUT, outcome
from tests.rig.connections import PROXY_SIGNATURE, framed, proxy_header, query, replies, target
from tests.rig.engine import Answerer
from tests.rig.machine import eventually, free_port, require, run
from tests.rig.sessions import service_of, session_of
from tests.rig.upstream import Upstream
from workers.addresses import pack_client

KID, STRANGER = "127.0.0.7", "127.0.0.9"
SERVER = f'proxies = ["127.0.0.1"]\ntrusted = ["127.0.0.1", "127.0.0.2", "{KID}", "fd00::/8"]\nquery_log = "queries"'


@pytest.fixture(scope="module")
def server(shared_listening):
    with contextlib.closing(Upstream()) as upstream:
        sections = f"""
            [forward]
            upstreams = ["{upstream.url}"]
            [[blocklist]]
            name = "games"
            source = "games"
            everyone = false
            [[group]]
            name = "kids"
            clients = ["{KID}", "fd00::7"]
            blocklists = ["games"]
        """
        shared_listening.write("games", "||game.test^\n/^play[0-9]+/\n")
        yield shared_listening.serve_hosts("192.0.2.1 a.test\n", sections, server=SERVER)


def over_udp(server, client, name):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(TIMEOUT)
        sock.sendto(proxy_header(client, is_stream=False) + query(name), (server.host, server.ports["proxy+dns"]))
        return dns.message.from_wire(sock.recv(2000))


def over_tcp(server, client, name):
    with server.plain("proxy+dns", header=proxy_header(client, b"\4\0\2ab") + framed(1, name)) as sock:
        return replies(sock, 1)[0]


def over_tls(server, client, name):
    with server.secure("proxy+tls", header=proxy_header(client)) as sock:
        sock.sendall(framed(1, name))
        return replies(sock, 1)[0]


def over_https(server, client, name):
    with server.http2("proxy+https", header=proxy_header(client)) as http2:
        return http2.ask(body=query(name))


def over_http(server, client, name):
    with server.http2("http") as http2:
        return http2.ask(body=query(name), x_forwarded_for=client)


@pytest.mark.parametrize("over", [over_udp, over_tcp, over_tls, over_https, over_http])
def test_the_proxied_address_is_the_client_for_everything(server, over):
    """One name is fetched, and one needs a regex rule, since datagrams for those take other ways."""
    transport = over.__name__.removeprefix("over_")
    assert outcome(over(server, STRANGER, "a.test")) == outcome(over(server, "2001:db8::1", "a.test")) == "REFUSED"
    assert (
        outcome(over(server, KID, "game.test")) == outcome(over(server, "fd00::7", f"play1.{transport}")) == ["0.0.0.0"]
    )
    assert (
        outcome(over(server, KID, f"far.{transport}")) == outcome(over(server, "fd00::8", "game.test")) == ["192.0.2.1"]
    )
    log = server.directory / "queries"
    lines = eventually(
        lambda: log.exists() and [each for each in log.read_text().split("\n")[:-1] if f'far.{transport}"' in each]
    )
    entry = json.loads(lines[0])
    assert (entry["client"], entry["group"], entry["transport"], entry["result"]) == (
        KID,
        "kids",
        transport,
        "forwarded",
    )
    assert server.metrics()("shardns_transport_queries_total", transport=transport) >= 6


def test_nothing_is_answered_without_a_header_or_for_another_than_a_proxy(server):
    before, address = server.metrics(), (server.host, server.ports["proxy+dns"])
    for source, header in (("127.0.0.2", proxy_header(KID)), ("127.0.0.2", b""), ("127.0.0.1", b"")):
        with contextlib.suppress(ConnectionError), server.plain("proxy+dns", source, header + framed()) as sock:
            assert sock.recv(1) == b""
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.bind((source, 0))
            sock.sendto(header + query(), address)
    for metric, labels in (("results", {"result": "dropped"}), ("cut_connections", {"cause": "proxy"})):
        name = f"shardns_{metric}_total"
        eventually(lambda: server.metrics()(name, **labels) == before(name, **labels) + 3)  # noqa: B023
    assert re.search("a connection from 127.0.0.[12] is refused, since", server.log)
    eventually(lambda: "a datagram from 127.0.0.2 is dropped" in server.log)


def test_a_header_means_nothing_to_an_ordinary_listener(caplog):
    session = session_of(service_of(Answerer(f"[server]\n{SERVER}").engine), "127.0.0.1", STRANGER)
    assert (session.exchange(proxy_header(KID) + framed()), session.client_address) == (b"", pack_client(STRANGER))
    assert "has a PROXY header, and its listener does not begin with proxy+" in caplog.text


def test_tls_without_a_header_outside_or_inside_is_not_answered(server):
    with server.secure("proxy+tls") as sock:
        sock.sendall(framed())
        assert sock.recv(1) == b""


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        (proxy_header(STRANGER), "REFUSED"),
        (proxy_header("::ffff:127.0.0.2", bytes(4000)), ["192.0.2.1"]),
        (PROXY_SIGNATURE + b"\x20\0\0\0", ["192.0.2.1"]),  # the proxy's own health check
        (proxy_header(STRANGER).replace(b"\x21\x11", b"\x20\x11"), ["192.0.2.1"]),
        (PROXY_SIGNATURE + b"\x21\x31\0\xd8" + bytes(216), ["192.0.2.1"]),  # from a Unix socket
        (proxy_header(KID, bytes(4100)), None),
        (PROXY_SIGNATURE + b"\x21\x11\0\4" + bytes(4), None),
        (proxy_header(KID).replace(b"\x21\x11", b"\x31\x11"), None),
        (proxy_header(KID).replace(b"\x21\x11", b"\x21\x41"), None),
        (b"PROXY TCP4 127.0.0.7 127.0.0.1 4000 53\r\n", None),
    ],
    ids=lambda value: "",
)
def test_a_header_may_be_split_anywhere_and_a_wrong_one_ends_the_connection(header, expected):
    service = service_of(Answerer(f'[server]\n{SERVER}\n[hosts]\ninline = "192.0.2.1 a.test"').engine)
    for pieces in ([header + framed()], [bytes([byte]) for byte in header + framed()]):
        session = session_of(service, "proxy+dns://127.0.0.1")
        output = b"".join(map(session.exchange, pieces))
        assert (outcome(dns.message.from_wire(output[2:])) if output else None, session.is_over) == (
            expected,
            not expected,
        )


def test_a_proxy_that_is_removed_loses_its_connections():
    service = service_of(Answerer(f"[server]\n{SERVER}").engine)
    session = session_of(service, "proxy+dns://127.0.0.1")
    assert session.exchange(proxy_header(KID) + framed())
    service.settings.change(10, 1, [])
    assert (session.exchange(framed()), session.is_over) == (b"", True)


@pytest.mark.parametrize("scheme", ["proxy+dns", "proxy+tls", "proxy+https"])
def test_behind_dnsdist(server, tmp_path, scheme):
    require("dnsdist", "dnsdist")
    tls = f', tls="openssl", subjectName="dns.test", caStore="{server.authority.path}"'
    more = {"proxy+dns": "", "proxy+tls": tls, "proxy+https": f'{tls}, dohPath="/dns-query"'}[scheme]
    port, backend = (
        free_port(),
        f'newServer({{address="127.0.0.1:{server.ports[scheme]}", useProxyProtocol=true{more}}})',
    )
    with servers.running(servers.dnsdist(tmp_path, port, f'setACL("127.0.0.0/8")\n{backend}'), tmp_path, port):
        for send in (dns.query.udp, dns.query.tcp):
            asked = dns.message.make_query("game.test", "A")
            answers = [outcome(send(asked, "127.0.0.1", TIMEOUT, port, each)) for each in (KID, STRANGER, "127.0.0.2")]
            assert answers == [["0.0.0.0"], "REFUSED", ["192.0.2.1"]]


def test_behind_nginx_a_client_cannot_pass_for_another(server, tmp_path):
    require("nginx", "nginx")
    port, kinds = free_port(), ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (tmp_path / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid {tmp_path}/pid; events {{}}
        http {{ access_log off; {"".join(f"{kind}_temp_path {tmp_path};" for kind in kinds)}
            server {{ listen 127.0.0.1:{port}; location /dns-query {{
                proxy_pass http://127.0.0.1:{server.ports["http"]};
                proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
        }} }} }}""")
    with subprocess.Popen(["nginx", "-e", "stderr", "-c", tmp_path / "nginx.conf"]) as nginx:
        try:
            eventually((tmp_path / "pid").exists)
            for source, expected in ((KID, ["0.0.0.0"]), (STRANGER, "REFUSED")):
                url, forged = f"http://127.0.0.1:{port}{target(query('game.test'))}", "X-Forwarded-For: 127.0.0.2"
                run("curl", "-sf", "--noproxy", "*", "--interface", source, "-H", forged, "-o", tmp_path / "reply", url)
                assert outcome(dns.message.from_wire((tmp_path / "reply").read_bytes())) == expected
        finally:
            nginx.terminate()
