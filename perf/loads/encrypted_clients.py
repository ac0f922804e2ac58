"""Clients for the loads that dnsperf cannot make: h2load's, and new or idle TLS connections."""

import base64
import contextlib
import re
import socket
import ssl
import struct
import subprocess
import sys
import time
from collections import deque
from pathlib import Path

import dns.message

from perf.rig.rounds import cores

ADDRESS = "192.0.2.1"  # the answer for every name
_NAMES = 1000
_FLOOD_DEPTH = 64


def offer_only(context: ssl.SSLContext, group: str) -> None:
    """Choose the key exchange. Debian 12's Python cannot name X25519, but its OpenSSL offers that first anyway."""
    try:
        context.set_ecdh_curve(group)
    except ssl.SSLError:
        if group != "X25519":
            raise


def names() -> list[str]:
    return [f"name-{number}.test" for number in range(_NAMES)]


def _target(name: str) -> str:
    wire = dns.message.make_query(name, "A", id=0).to_wire()
    return "/dns-query?dns=" + base64.urlsafe_b64encode(wire).decode().rstrip("=")


def h2load(scratch: Path, port: int, seconds: float, connections: int, streams: int) -> int:
    """Return how many requests were answered."""
    (scratch / "urls").write_text("".join(f"https://127.0.0.1:{port}{_target(name)}\n" for name in names()))
    command = ["taskset", "-c", str(cores()[1]), "h2load", "-i", str(scratch / "urls"), "-D", f"{seconds * 1000:.0f}ms"]
    command += [
        "-c",
        str(connections),
        "-m",
        str(streams),
        "--groups",
        "X25519",
        "-H",
        "accept: application/dns-message",
    ]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    if not (found := re.search(r"status codes: (\d+) 2xx, 0 3xx, 0 4xx, 0 5xx", printed)):
        sys.exit(f"wrong answers on port {port}:\n{printed}")
    return int(found[1])


class TlsClient:
    """Opens connections with X25519, and asks one question on each."""

    def __init__(self, port: int, is_http: bool) -> None:
        self._port, self._context = port, ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self._context.check_hostname, self._context.verify_mode = False, ssl.CERT_NONE
        offer_only(self._context, "X25519")
        self._context.set_alpn_protocols(["h2" if is_http else "dot"])
        self._request = dns.message.make_query(names()[0], "A").to_wire(prepend_length=True)
        if is_http:
            path = _target(names()[0]).encode()
            block = b"\x82\x87\1\x08dns.test\4%c%s" % (len(path), path)
            settings, headers = struct.pack(">IBI", 4, 0, 0), struct.pack(">IBI", len(block) << 8 | 1, 5, 1) + block
            self._request = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + settings + headers

    def ask(self, session: ssl.SSLSession | None = None) -> ssl.SSLSocket:
        plain = socket.create_connection(("127.0.0.1", self._port), 10)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock, received = self._context.wrap_socket(plain, server_hostname="dns.test", session=session), b""
        sock.sendall(self._request)
        while socket.inet_aton(ADDRESS) not in received:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)  # or a server with Nagle's algorithm waits
            if not (more := sock.recv(4096)):
                sys.exit(f"no answer on port {self._port}")
            received += more
        return sock

    def reconnect(self, seconds: float, resumes: bool) -> int:
        """Open one connection after another, and return how many."""
        count, session, end = 0, None, time.monotonic() + seconds
        while time.monotonic() < end:
            with self.ask(session) as sock:
                if session and not sock.session_reused:
                    sys.exit(f"port {self._port} does not resume sessions")
                count, session = count + 1, session or (sock.session if resumes else None)
        return count


def flood(port: int, seconds: float) -> int:
    """Send one ClientHello again and again, which costs the client next to nothing. Returns how many were answered."""
    context, output = ssl.create_default_context(), ssl.MemoryBIO()
    context.set_ecdh_curve("secp384r1")  # the costliest that all the servers take
    with contextlib.suppress(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), output, server_hostname="dns.test").do_handshake()
    hello, waiting, count, end = output.read(), deque[socket.socket](), 0, time.monotonic() + seconds
    while time.monotonic() < end:
        waiting.append(socket.create_connection(("127.0.0.1", port), 10))
        waiting[-1].sendall(hello)
        if len(waiting) > _FLOOD_DEPTH:
            with waiting.popleft() as sock:
                count += bool(sock.recv(1))
    return count
