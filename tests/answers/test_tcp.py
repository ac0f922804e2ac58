"""DNS over TCP: pipelined queries, queries split across reads, and clients that keep their connections open."""

import contextlib
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.rig.appliance import records
from tests.rig.connections import framed, is_closed, replies
from tests.rig.machine import eventually
from workers.transport.connections.eviction import Connections, largest_holdings

HOSTS = "192.0.2.1 a.test\n" + "".join(f"::{number:x} big.test\n" for number in range(2000))


@pytest.fixture(scope="module")
def server(shared_appliance):
    return shared_appliance.serve_hosts(HOSTS, server='tcp_connections = 20\ntcp_idle_timeout = "1h"', workers=1)


def test_pipelined_queries_are_all_answered_after_the_client_stops_sending(server):
    with server.connect(socket.SOCK_STREAM) as sock:
        sock.sendall(b"".join(framed(number) for number in range(1500)))
        sock.shutdown(socket.SHUT_WR)
        assert [(reply.id, records(reply)) for reply in replies(sock, 1500)] == [
            (n, ["192.0.2.1"]) for n in range(1500)
        ]
        assert sock.recv(1) == b""


def test_a_query_may_be_split_anywhere(server):
    with server.connect(socket.SOCK_STREAM) as sock:
        for at in range(1, len(framed())):
            sock.sendall(framed(1) + framed(2)[:at])
            assert replies(sock, 1)[0].id == 1  # so the server has read the first part on its own
            sock.sendall(framed(2)[at:])
            assert replies(sock, 1)[0].id == 2


def test_an_empty_message_is_passed_over(server):
    with server.connect(socket.SOCK_STREAM) as sock:
        sock.sendall(b"\0\0" + framed(5))
        assert replies(sock, 1)[0].id == 5


def test_a_hoarding_client_displaces_only_itself(server):
    with contextlib.ExitStack() as stack:
        quiet = stack.enter_context(server.connect(socket.SOCK_STREAM))
        hoard = [stack.enter_context(server.connect(socket.SOCK_STREAM, "127.0.0.66")) for _ in range(100)]
        eventually(lambda: sum(map(is_closed, hoard)) == 81)
        assert (
            server.lookup("a.test", tcp=True) == server.lookup("a.test", tcp=True, source="127.0.0.66") == ["192.0.2.1"]
        )
        quiet.sendall(framed())
        assert records(replies(quiet, 1)[0]) == ["192.0.2.1"]


def test_many_slow_clients_lock_nobody_out(server):
    with contextlib.ExitStack() as stack:
        for number in range(2, 100):
            stack.enter_context(server.connect(socket.SOCK_STREAM, f"127.0.1.{number}")).send(b"\xff")
        assert server.lookup("a.test", tcp=True) == ["192.0.2.1"]


def test_a_client_that_never_reads_is_not_answered_into_memory(server):
    before = server.status()["results"]["local"]
    with server.connect(socket.SOCK_STREAM) as sock:
        sock.sendall(2000 * framed(1, "big.test", "AAAA"))  # 112 MB of replies
        eventually(lambda: server.status()["results"]["local"] > before)
        assert server.lookup("a.test", tcp=True) == ["192.0.2.1"]
        assert server.status()["results"]["local"] - before < 1000


def test_the_configured_timeout_closes_an_idle_connection(appliance):
    appliance.serve_hosts(HOSTS, server='tcp_idle_timeout = "100ms"')
    with appliance.connect(socket.SOCK_STREAM) as sock:
        sock.settimeout(8)  # less than the default
        assert sock.recv(1) == b""


def test_only_whole_queries_earn_more_time(appliance):
    appliance.serve_hosts(HOSTS, server='tcp_idle_timeout = "2s"', workers=1)
    with appliance.connect(socket.SOCK_STREAM) as asking, appliance.connect(socket.SOCK_STREAM) as trickling:
        trickling.send(b"\xff")

        def go_on():
            asking.sendall(framed())
            assert records(replies(asking, 1)[0]) == ["192.0.2.1"]
            return is_closed(trickling) or not trickling.send(b"\xff")

        eventually(go_on)
        assert go_on()


@given(st.lists(st.tuples(st.sampled_from(["add", "add", "touch", "discard", "pop"]), st.integers(0, 20)), max_size=80))
def test_the_victim_is_the_longest_idle_of_a_client_that_has_most(steps):
    connections, model = Connections(), {}  # the model maps connections to clients, the longest idle first
    for step, number in steps:
        if step == "add" and number not in model:
            model[number] = bytes([number % 4])
            connections.add(number, model[number])
        elif step == "touch":
            connections.touch(number)
            if number in model:
                model[number] = model.pop(number)
        elif step == "discard":
            connections.discard(number)
            model.pop(number, None)
        elif step == "pop" and model:
            victim, clients = connections.next_to_close(), list(model.values())
            connections.discard(victim)
            assert clients.count(model[victim]) == max(map(clients.count, clients))
            assert victim == list(model)[clients.index(model[victim])]
            del model[victim]
        assert len(connections) == len(model)


def test_memory_is_taken_from_the_client_that_holds_the_most():
    holdings = [(b"one", 50, "a"), (b"many", 30, "b"), (b"many", 40, "c"), (b"many", 25, "d"), (b"none", 0, "e")]
    assert list(largest_holdings(holdings, 41)) == ["c", "b"]
    assert list(largest_holdings(holdings, 1000)) == ["c", "b", "a", "d"]
