"""The supervisor's side of XDP, on a real link but without workers: floods, failures, and an upgrade's handover."""

import contextlib
import errno
import os
import socket
import struct
from unittest.mock import Mock

import msgspec
import pytest

from appliance.config.schema import Xdp
from appliance.errors import OperatorError
from appliance.protocol.messages import XdpReport
from appliance.xdp import bpf
from appliance.xdp.attachment import new_maps, open_sockets
from appliance.xdp.interface import Interface
from appliance.xdp.interfaces import Interfaces
from appliance.xdp.links import read_link
from appliance.xdp.program import KEY_BYTES
from shm.board.board import Board
from shm.xdp.queue import GATE_BYTES, GATE_OFFSETS
from tests.rig.machine import eventually
from tests.rig.wire import SERVER, Tap


@pytest.fixture
def attached(wired):
    board = Board()
    with wired.plug().server.entered(), socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((SERVER, wired.port))
        with contextlib.closing(Interfaces(board.xdp_report)) as interfaces:
            interfaces.configure(Xdp(["wire0"]), [sock])
            interfaces.outlives_upgrade = True
            yield interfaces, board, sock


def report_on(board):
    return msgspec.msgpack.decode(board.xdp_report.read(), type=list[XdpReport])[0]


@pytest.mark.parametrize(("workers", "shed"), [(1, 1), (2, 0)])
def test_a_full_queue_sheds_only_while_the_sockets_overflow_and_no_worker_lacks_a_queue(wired, attached, workers, shed):
    interfaces, board, _ = attached
    interfaces.assign_queues(workers)
    full = bytes(GATE_OFFSETS["is_open"]) + b"\1"
    bpf.update(interfaces.hand_over()[0].descriptors[2], struct.pack("=I", 0), full.ljust(GATE_BYTES, b"\0"))
    (queue,) = interfaces.queues_of(0)

    def drops_after_a_query(socket_drops):
        before = sum(queue.gate_counts())
        with contextlib.closing(Tap(wired.client)) as tap:
            tap.send(wired.datagram().frame())
        eventually(lambda: sum(queue.gate_counts()) > before)
        interfaces.check(socket_drops)
        return report_on(board).drops

    assert [drops_after_a_query(each) for each in (5, 5, 9, 9, 9)] == [0, 0, 0, shed, 2 * shed]
    interfaces.check(9)  # nothing was shed since the last check, so the flood is over
    assert drops_after_a_query(9) == 2 * shed


def test_queues_of_another_layout_are_set_up_anew_once_the_old_workers_have_gone(wired, attached):
    old, board, sock = attached
    (handed,) = old.hand_over()
    copies = [os.dup(descriptor) for descriptor in handed.descriptors]
    old.close()
    with contextlib.closing(
        Interfaces(board.xdp_report, [msgspec.structs.replace(handed, layout=0, descriptors=copies)])
    ) as new:
        new.configure(Xdp(["wire0"]), [sock])
        new.assign_queues(1)
        assert (wired.program(), report_on(board).mode) == (None, "sockets")
        assert new.wants_new_workers()
        assert report_on(board).mode == "native"


def test_a_failure_to_set_the_addresses_leaves_the_program_and_the_workers_alone(wired, attached, monkeypatch):
    interfaces, board, sock = attached
    interfaces.assign_queues(1)
    program = wired.program()
    wired.server.ip("address add 10.53.0.7/24 dev wire0")
    with monkeypatch.context() as patch:
        patch.setattr(bpf, "update", Mock(side_effect=OSError(errno.ENOMEM, "Out of memory")))
        interfaces.follow()
    assert (report_on(board).mode, interfaces.wants_new_workers()) == ("sockets", False)
    assert not list(bpf.keys(interfaces.hand_over()[0].descriptors[1], KEY_BYTES))
    assert not interfaces.configure(Xdp(["wire0"]), [sock])
    assert (report_on(board).mode, wired.program()) == ("native", program)


def test_a_queue_that_another_program_has_is_not_tried_for_ever(wired, monkeypatch):
    monkeypatch.setattr(bpf, "attach", Mock(wraps=bpf.attach))
    with wired.plug().server.entered(), contextlib.ExitStack() as closing:
        link, interface = read_link("wire0"), Interface(XdpReport("wire0"))
        open_sockets(link, new_maps(link, closing), range(1), closing)[0].bind(link.ifindex, 0, False)
        for _ in range(3):
            with pytest.raises(OperatorError, match="another program has an AF_XDP socket on it"):
                interface.fit(link, "auto", True, lambda _: {})
        interface.fit(link, "auto", True, lambda _: {})
    assert (bpf.attach.call_count, wired.program()) == (3, None)
