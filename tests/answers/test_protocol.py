"""Checks what the real daemon sends over the wire against the RFCs, through sockets and through AF_XDP."""

import contextlib
import random
import socket
import struct

import dns.edns
import dns.flags
import dns.message
import dns.query
import dns.rcode
import dns.tsig
import pytest

from tests.rig.appliance import Appliance, outcome, records
from tests.rig.machine import eventually
from tests.rig.wire import XDP, wired_appliance

QUESTION = b"\x03www\x07example\x03com\0\0\x01\0\x01"
OPT = b"\0\0\x29\x10\0\0\0\0\0\0\0"


def header(flags=0, counts=(1, 0, 0, 0)):
    return struct.pack(">6H", 7, flags, *counts)


@pytest.fixture(scope="module", params=["sockets", "xdp"])
def started(request, tmp_path_factory):
    many = [f"10.0.{n // 256}.{n % 256} n{count}.example.com" for count in (29, 30, 74, 75, 2000) for n in range(count)]
    hosts = "\n".join(["192.0.2.1 www.example.com", "2001:db8::1 www.example.com", *many])
    has_xdp, directory = request.param == "xdp", tmp_path_factory.mktemp("appliance")
    with wired_appliance(directory) if has_xdp else Appliance(directory) as appliance:
        sections = '[[zone]]\nname = "example.com"\n' + XDP * has_xdp
        listen = appliance.host, f"[{appliance.host6}]"
        (appliance.plug(queues=2) if has_xdp else appliance).serve_hosts(hosts, sections, hosts=listen)
        yield appliance, appliance.client.entered if has_xdp else contextlib.nullcontext
        assert [(each["mode"], each["drops"]) for each in appliance.status()["xdp"]] == [("native", 0)] * has_xdp


@pytest.fixture
def server(started):
    appliance, as_client = started
    with as_client():
        yield appliance


def exchange(server, packet):
    with server.connect() as sock:
        sock.send(packet)
        return sock.recv(65535)


@pytest.mark.parametrize("host", ["host", "host6"])
@pytest.mark.parametrize("tcp", [False, True])
def test_both_transports_on_both_families(server, host, tcp):
    assert server.lookup("www.example.com", "AAAA", host=getattr(server, host), tcp=tcp) == ["2001:db8::1"]


def test_the_question_keeps_its_letter_case(server):
    question = b"\x03wWw\x07ExAmPlE\x03cOm\0\0\x01\0\x01"
    wire = exchange(server, header() + question)
    assert wire[12:].startswith(question)
    assert records(dns.message.from_wire(wire)) == ["192.0.2.1"]


@pytest.mark.parametrize(
    ("sent", "returned"),
    [(0, ""), (dns.flags.RD, "RD"), (dns.flags.CD, "CD"), (dns.flags.AD, ""), (0x40, ""), (dns.flags.RA | 0x200, "")],
)
def test_only_rd_and_cd_are_copied(server, sent, returned):
    reply = dns.message.from_wire(exchange(server, header(sent) + QUESTION))
    assert reply.flags == dns.flags.from_text(f"QR AA {returned}")
    assert reply.edns == -1


@pytest.mark.parametrize("version", [0, 1, 255])
@pytest.mark.parametrize("flags", [0, dns.flags.DO, 0x40, dns.flags.DO | 0x40])
@pytest.mark.parametrize("options", [[], [dns.edns.GenericOption(100, b"?"), dns.edns.GenericOption(3, b"")]])
def test_edns_as_rfc_8906_probes_it(server, version, flags, options):
    reply = server.ask("example.com", "SOA", use_edns=version, ednsflags=flags, options=options)
    assert (reply.edns, reply.payload, list(reply.options)) == (0, 1232, [])
    assert reply.ednsflags & 0xFFFF == flags & dns.flags.DO
    assert reply.rcode() == (dns.rcode.BADVERS if version else dns.rcode.NOERROR)
    assert bool(reply.answer) == bool(reply.flags & dns.flags.AA) == (version == 0)


@pytest.mark.parametrize(
    ("count", "payload", "fits"),
    [
        *[(29, None, True), (30, None, False)],  # 497 and 513 bytes
        *[(29, 0, True), (30, 100, False), (30, 524, True), (30, 523, False)],
        *[(74, 4096, True), (75, 4096, False)],  # 1228 and 1244 bytes
    ],
)
def test_a_reply_that_does_not_fit_is_truncated(server, count, payload, fits):
    query = dns.message.make_query(f"n{count}.example.com", "A")
    if payload is not None:
        query.use_edns(payload=payload)
    reply = dns.message.from_wire(exchange(server, query.to_wire()))
    assert (len(records(reply)), bool(reply.flags & dns.flags.TC)) == ((count, False) if fits else (0, True))
    assert (reply.question, reply.edns) == (query.question, query.edns)


def test_tcp_carries_the_largest_rrset(server):
    assert len(records(server.ask("n2000.example.com", tcp=True, use_edns=0, payload=512))) == 2000


def test_any_gets_one_rrset(server):
    assert server.lookup("www.example.com", "ANY") == ["192.0.2.1"]


@pytest.mark.parametrize(
    ("rtype", "rclass", "expected"),
    [
        *[("TYPE1000", "IN", "NODATA"), ("MAILA", "IN", "NOTIMP"), ("MAILB", "IN", "NOTIMP"), ("TKEY", "IN", "NOTIMP")],
        *[("OPT", "IN", "FORMERR"), ("AXFR", "IN", "REFUSED"), ("IXFR", "IN", "REFUSED"), ("SOA", "CH", "REFUSED")],
    ],
)
def test_unusual_types_and_classes(server, rtype, rclass, expected):
    assert server.lookup("example.com", rtype, rdclass=rclass, tcp=True) == expected


@pytest.mark.parametrize("opcode", [1, 2, 4, 5, 15])
@pytest.mark.parametrize(("counts", "body"), [((0, 0, 0, 0), b""), ((1, 0, 0, 1), QUESTION + OPT)])
def test_other_opcodes_are_not_implemented(server, opcode, counts, body):
    assert exchange(server, header(opcode << 11, counts) + body)[:12] == header(0x8004 | opcode << 11, counts)


MALFORMED = {
    "no question": (header(counts=(0, 0, 0, 0)), False),
    "no question, with EDNS": (header(counts=(0, 0, 0, 1)) + OPT, True),
    "two questions": (header(counts=(2, 0, 0, 1)) + 2 * QUESTION + OPT, True),
    "cut in the name": (header() + QUESTION[:6], False),
    "cut in the class": (header() + QUESTION[:-1], False),
    "pointer to itself": (header() + b"\xc0\x0c\0\x01\0\x01", False),
    "label of 64": (header() + b"\x40" + 64 * b"a" + b"\0\0\x01\0\x01", False),
    "name of 256": (header() + 126 * b"\x01a" + b"\x02aa\0\0\x01\0\x01", False),
    "trailing bytes": (header() + QUESTION + b"\0", False),
    "missing records": (header(counts=(1, 65535, 65535, 65535)) + QUESTION, False),
    "two OPTs": (header(counts=(1, 0, 0, 2)) + QUESTION + 2 * OPT, True),
    "OPT with an owner": (header(counts=(1, 0, 0, 1)) + QUESTION + b"\x01a" + OPT, True),
    "OPT as authority": (header(counts=(1, 0, 1, 0)) + QUESTION + OPT, True),
    "option past its OPT": (header(counts=(1, 0, 0, 1)) + QUESTION + OPT[:-1] + b"\x04\0\x0a\0\x08", True),
    "OPT past the packet": (header(counts=(1, 0, 0, 1)) + QUESTION + OPT[:-1] + b"\x04", True),
    "60,000 bytes": (header() + QUESTION + bytes(60000), False),
}


@pytest.mark.parametrize(("packet", "has_opt"), MALFORMED.values(), ids=MALFORMED)
def test_malformed_queries_get_formerr(server, packet, has_opt):
    wire = exchange(server, packet)
    reply = dns.message.from_wire(wire)
    assert (reply.id, outcome(reply), reply.edns == 0) == (7, "FORMERR", has_opt)
    assert len(wire) <= len(packet)


def test_the_longest_name_is_a_name(server):
    assert server.lookup(121 * "a." + "example.com") == "NXDOMAIN"
    assert server.lookup(127 * "a.") == "REFUSED"


def test_a_signed_query_is_not_answered_as_if_it_was_checked(server):
    query = dns.message.make_query("www.example.com", "A")
    query.use_tsig(dns.tsig.Key("key", b"secret"))
    assert outcome(dns.message.from_wire(exchange(server, query.to_wire()))) == "FORMERR"


def test_replies_and_fragments_get_no_reply(server):
    before = server.status()["results"]
    with server.connect() as sock:
        for packet in (b"", header()[:11], b"\0\1\x80" + header()[3:] + QUESTION, header() + QUESTION):
            sock.send(packet)
        assert dns.message.from_wire(sock.recv(512)).id == 7
    eventually(lambda: server.status()["results"]["dropped"] >= before["dropped"] + 3)
    after = server.status()["results"]
    assert (after["dropped"] - before["dropped"], after["local"] - before["local"]) == (3, 1)


def test_no_packet_harms_a_worker(server):
    chance = random.Random(1)
    seeds = [header(counts=(1, 0, 0, 1)) + QUESTION + OPT, *(packet[:400] for packet, _ in MALFORMED.values())]
    before = server.status()
    with server.connect() as udp, server.connect(socket.SOCK_STREAM) as tcp, tcp.makefile("rb") as stream:
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for _ in range(400):
            packets = [bytearray(chance.choice(seeds)) for _ in range(50)]
            for packet in packets:
                for _ in range(chance.randint(1, 4)):
                    packet[chance.randrange(2, len(packet))] = chance.choice([0, 1, 0xC0, 0xFF, chance.randrange(256)])
            for packet in [*packets, b"ok" + header()[2:] + QUESTION]:
                udp.send(packet)
                dns.query.send_tcp(tcp, bytes(packet))
            while udp.recv(2048)[:2] != b"ok":
                pass
            while stream.read(int.from_bytes(stream.read(2)))[:2] != b"ok":
                pass
    eventually(lambda: sum(server.status()["results"].values()) - sum(before["results"].values()) == 2 * 400 * 51)
    after = server.status()
    assert [worker["restarts"] for worker in after["workers"]] == [0, 0]
