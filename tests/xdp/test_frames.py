"""Which frames AF_XDP answers, what its replies look like, and that all other frames reach the kernel as they came."""

import contextlib
import itertools

import dns.message
import pytest

from tests.rig.appliance import outcome
from tests.rig.frames import checksum
from tests.rig.machine import eventually
from tests.rig.wire import CLIENT, SERVER, SERVER6, SERVER_MAC, XDP, Tap, wired_appliance

TAG, OUTER_TAG = bytes.fromhex("8100 a007"), bytes.fromhex("88a8 0009")
MANY = "".join(f"10.0.0.{n} many.test\n" for n in range(74))


@pytest.fixture(scope="module", params=["native", "generic"])
def server(request, tmp_path_factory):
    with wired_appliance(tmp_path_factory.mktemp("appliance")) as appliance:
        appliance.plug().plug(1).server.ip("address add 10.99.0.1/32 dev lo")
        sections = f'{XDP}mode = "{request.param}"\n'
        yield appliance.serve_hosts("192.0.2.1 a.test\n" + MANY, sections, hosts=["[::]"])
        assert appliance.xdp()["mode"] == request.param


@pytest.fixture
def client(server):
    with contextlib.closing(Tap(server.client)) as tap:
        yield tap


@pytest.mark.parametrize("tags", [b"", TAG, OUTER_TAG + TAG], ids=["untagged", "tagged", "tagged twice"])
@pytest.mark.parametrize("ipv6", [False, True])
def test_a_reply_goes_back_the_way_that_its_query_came(server, client, ipv6, tags):
    stranger = {"source": "2001:db8::9" if ipv6 else "192.168.7.7", "source_mac": bytes.fromhex("02aabbccddee")}
    largest = dns.message.make_query("many.test", "A", use_edns=0).to_wire()
    shortest = bytes.fromhex("0007 0000 0000 0000 0000 0000")
    sizes = []
    for changes in ({}, {"name": "aa.test"}, {"payload": largest, "source": server.datagram(ipv6=ipv6).source}):
        query = server.datagram(ipv6=ipv6, tags=tags, **stranger | changes)
        client.send(query.frame())
        reply = client.next_datagram()
        assert reply == query.reply(reply.payload)
        sizes.append(len(reply.payload))
    assert sizes[2] == 1222
    client.send(server.datagram(ipv6=ipv6, tags=tags, payload=shortest).frame().ljust(60, b"\xff"))
    assert outcome(dns.message.from_wire(client.next_datagram().payload)) == "FORMERR"


def test_an_address_of_another_interface_is_ours_too(server, client):
    for address in ("10.99.0.1", "10.53.1.1"):
        client.send(server.datagram(destination=address).frame())
        assert client.next_datagram().source == address


def test_a_checksum_may_be_absent_or_left_to_the_card(server, client):
    query = server.datagram()
    for udp_checksum in (0, 0xFFFF - checksum(query.pseudo_header())):
        client.send(query.frame(udp_checksum))
        assert outcome(dns.message.from_wire(client.next_datagram().payload)) == ["192.0.2.1"]


def test_a_damaged_frame_is_dropped_and_counted(server, client):
    before, four, six = server.xdp()["drops"], server.datagram().frame(), server.datagram(ipv6=True).frame()
    for frame in (four[:22] + b"\1" + four[23:], four[:-1] + b"\2", six[:-1] + b"\2", four[:-1], six[:-1]):
        client.send(frame)
    client.send(server.datagram(source_port=4001).frame())
    assert client.next_datagram().destination_port == 4001
    eventually(lambda: server.xdp()["drops"] == before + 5)


def not_ours(server):
    def four(**changes):
        return server.datagram(**changes).frame()

    def six(**changes):
        return server.datagram(ipv6=True, **changes).frame()

    query, query6 = server.datagram(), server.datagram(ipv6=True)
    return {
        "passing through": [four(destination="10.53.1.2"), six(destination="fd53:1::2")],
        "to a broadcast address": [four(destination=each) for each in ("10.53.0.255", "255.255.255.255", "0.0.0.0")],
        "to a multicast address": [four(destination="224.0.0.251"), six(destination="ff02::1")],
        "to loopback": [four(destination="127.0.0.1"), six(destination="::1"), six(destination=f"::ffff:{SERVER}")],
        "from a broadcast address": [four(source=each) for each in ("10.53.0.255", "10.53.1.255", "255.255.255.255")],
        "from a multicast address": [four(source="224.0.0.1"), six(source="ff02::1")],
        "from loopback": [four(source="127.0.0.1"), six(source="::1"), six(source=f"::ffff:{CLIENT}")],
        "from nowhere": [four(source="0.0.0.0"), six(source="::"), four(source_port=0)],
        "from ourselves": [four(source=SERVER), six(source=SERVER6)],
        "to another port": [four(destination_port=server.port + 1), four(destination_port=0)],
        "to another MAC address": [four(destination_mac=each) for each in (6 * b"\xff", SERVER_MAC[:5] + b"\7")],
        "from a multicast MAC address": [four(source_mac=6 * b"\xff")],
        "fragments": [query.frame(fragment=0x2000), query.frame(fragment=1)],
        "options": [query.frame(options=b"\1\1\1\0"), query6.frame(options=b"\x11\0\1\4\0\0\0\0", protocol=60)],
        "not UDP": [query.frame(protocol=6), query6.frame(protocol=6), four()[:12] + b"\x88\xb5" + four()[14:]],
        "not a query": [four(payload=query.payload[:11]), four(payload=b"\0\7\x80" + query.payload[3:])],
        "lengths that differ": [four()[:38] + b"\0\x15" + four()[40:]],
        "IPv6 without a checksum": [query6.frame(0)],
        "three tags": [four(tags=OUTER_TAG + 2 * TAG)],
    }


def test_all_else_reaches_the_kernel_untouched(server, client):
    marker = server.datagram(destination_port=9).frame()
    with contextlib.closing(Tap(server.server)) as kernel:
        for title, frames in not_ours(server).items():
            for frame in (server.datagram().frame(), *frames, marker):
                client.send(frame)
            seen = list(itertools.takewhile(marker.__ne__, kernel.frames()))
            assert [frame in seen for frame in frames] == [True] * len(frames), title
            assert server.datagram().frame() not in seen
