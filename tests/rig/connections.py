"""An appliance with a listener of each kind, and clients that speak to them."""

import base64
import json
import select
import socket
import ssl
import struct
import textwrap
from ipaddress import ip_address

import dns.message
import h2.config
import h2.connection
import h2.events

from tests.rig.admin import Scrape
from tests.rig.appliance import TIMEOUT, Appliance
from tests.rig.machine import free_port
from tests.rig.web import Authority

SCHEMES = ("tls", "https", "http", "proxy+dns", "proxy+tls", "proxy+https")
MEDIA_TYPE = "application/dns-message"
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
PROXY_SIGNATURE = b"\r\n\r\n\0\r\nQUIT\n"


def query(name="a.test", rtype="A", **options):
    return dns.message.make_query(name, rtype, **{"id": 0, **options}).to_wire()


def framed(number=1, name="a.test", rtype="A", **options):
    return dns.message.make_query(name, rtype, id=number, **options).to_wire(prepend_length=True)


def target(wire=None, path="/dns-query"):
    return f"{path}?dns={base64.urlsafe_b64encode(wire or query()).decode().rstrip('=')}"


def replies(sock, count):
    def exactly(size):
        data = b""
        while len(data) < size:
            data += (more := sock.recv(size - len(data)))
            assert more, "the connection has ended"
        return data

    return [dns.message.from_wire(exactly(int.from_bytes(exactly(2)))) for _ in range(count)]


def is_closed(sock):
    poller = select.poll()
    poller.register(sock, select.POLLRDHUP)
    return bool(poller.poll(0))


def proxy_header(source, extensions=b"", is_stream=True):
    address = ip_address(source)
    rest = address.packed + bytes(len(address.packed)) + struct.pack(">HH", 4000, 53) + extensions
    protocol = (0x10 if address.version == 4 else 0x20) | (1 if is_stream else 2)
    return PROXY_SIGNATURE + struct.pack(">BBH", 0x21, protocol, len(rest)) + rest


def frame(kind, flags=0, stream=0, payload=b""):
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def frames_in(data):
    """Return the type, flags, stream and payload of each frame."""
    found, at = [], 0
    while at < len(data):
        end = at + 9 + int.from_bytes(data[at : at + 3])
        assert end <= len(data)
        found.append((*struct.unpack_from(">BBI", data, at + 3), data[at + 9 : end]))
        at = end
    return found


class Listening(Appliance):
    """Its certificate is for dns.test, the names just below it, and 127.0.0.1."""

    def __init__(self, directory):
        super().__init__(directory)
        self.ports = {scheme: free_port() for scheme in SCHEMES}
        self.admin_port = free_port()
        self.authority = Authority(directory)
        self.cert, self.key = self.authority.files("server", "dns.test", "*.dns.test", "127.0.0.1")

    def configure(self, sections="", server="", workers=2, hosts=None):
        listen = [f"{self.host}:{self.port}", *(f"{each}://{self.host}:{port}" for each, port in self.ports.items())]
        self.config.write_text(
            f'[server]\nlisten = {json.dumps(listen)}\nstate_dir = "state"\nworkers = {workers}\n{server}\n'
            f'[admin]\nlisten = "127.0.0.1:{self.admin_port}"\n[tls]\ncert = "{self.cert}"\nkey = "{self.key}"\n'
            + textwrap.dedent(sections)
        )

    def metrics(self):
        return Scrape(self.admin_port)

    def context(self, *protocols, version=None):
        context = ssl.create_default_context(cafile=self.authority.path)
        context.maximum_version = version or context.maximum_version
        if protocols:
            context.set_alpn_protocols(protocols)
        return context

    def plain(self, scheme, source="127.0.0.1", header=b""):
        sock = socket.create_connection((self.host, self.ports[scheme]), TIMEOUT, (source, 0))
        sock.sendall(header)
        return sock

    def secure(self, scheme="tls", name="dns.test", context=None, session=None, **options):
        """Reading from the socket raises if the connection ends without close_notify."""
        sock, context = self.plain(scheme, **options), context or self.context()
        return context.wrap_socket(sock, server_hostname=name, session=session, suppress_ragged_eofs=False)

    def http2(self, scheme="https", **options):
        is_plain = scheme == "http"
        return Http2Client(
            self.plain(scheme, **options) if is_plain else self.secure(scheme, context=self.context("h2"), **options)
        )


class Http2Client:
    """The library h2 refuses whatever breaks the protocol."""

    def __init__(self, sock):
        self.sock, self.events = sock, []
        self.connection = h2.connection.H2Connection(h2.config.H2Configuration(header_encoding="ascii"))
        self.connection.initiate_connection()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.sock.close()

    def send(self, path=None, body=None, method=None, **headers):
        stream = self.connection.get_next_available_stream_id()
        fields = [
            (":method", method or ("GET" if body is None else "POST")),
            (":scheme", "https"),
            (":authority", "dns.test"),
        ]
        fields.append((":path", path or (target() if body is None else "/dns-query")))
        headers = headers if body is None else {"content_type": MEDIA_TYPE, **headers}
        fields += [(name.replace("_", "-"), value) for name, value in headers.items()]
        self.connection.send_headers(stream, fields, end_stream=body is None)
        if body is not None:
            self.connection.send_data(stream, body, end_stream=True)
        self.sock.sendall(self.connection.data_to_send())
        return stream

    def wait_for(self, kind, **fields):
        while not (found := [e for e in self.events if isinstance(e, kind) and fields.items() <= vars(e).items()]):
            data = self.sock.recv(65536)
            assert data, "the connection has ended"
            for event in self.connection.receive_data(data):
                self.events.append(event)
                if isinstance(event, h2.events.DataReceived):
                    self.connection.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            self.sock.sendall(self.connection.data_to_send())
        return found[0]

    def response(self, stream):
        """Return its header fields and its body."""
        self.wait_for(h2.events.StreamEnded, stream_id=stream)
        pieces = (e.data for e in self.events if isinstance(e, h2.events.DataReceived) and e.stream_id == stream)
        return dict(self.wait_for(h2.events.ResponseReceived, stream_id=stream).headers), b"".join(pieces)

    def ask(self, *request, **headers):
        fields, body = self.response(self.send(*request, **headers))
        assert fields[":status"] == "200"
        return dns.message.from_wire(body)
