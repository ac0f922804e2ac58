"""The XDP program, which gives a frame to a worker only if it is surely a query for us, and its maps.

Everything else goes on to the kernel as it came. So does a query whose worker is away or behind, and the sockets then
answer it. The program adds no variable to a pointer, since the verifier allows that only with CAP_PERFMON.
"""

import contextlib
import os
from typing import NamedTuple

from appliance.xdp import bpf
from appliance.xdp.assembler import Assembler, Register
from shm.xdp.queue import GATE_BYTES, GATE_OFFSETS

R0, R1, R2, R3 = Register.R0, Register.R1, Register.R2, Register.R3
CONTEXT, FRAME, END, HEADER, STACK = Register.R6, Register.R7, Register.R8, Register.R9, Register.STACK

MAX_ADDRESSES = 16384
KEY_BYTES = 20  # an address with IPv4 mapped into IPv6, a port, and two zeros

_MAX_FRAME = 1522  # 1500 bytes under two VLAN tags
_DROP, _PASS = 1, 2
_LOOK_UP, _REDIRECT = 1, 51  # helpers
_DATA, _DATA_END, _QUEUE = 0, 4, 16  # in the context
_DESTINATION_KEY, _SOURCE_KEY, _QUEUE_KEY = -24, -48, -52  # on the stack
_UDP, _UDP_AND_DNS_HEADERS = 17, 20


class Maps(NamedTuple):
    """The descriptors of one interface's maps."""

    # Each address and port that is ours has the interface's MAC address. Addresses with port 0 are refused as sources.
    addresses: int
    gates: int  # for each queue; see shm/xdp/queue.pxd
    sockets: int


def create_maps(queues: int, closing: contextlib.ExitStack) -> Maps:
    def created(*shape: int) -> int:
        closing.callback(os.close, descriptor := bpf.create_map(*shape))
        return descriptor

    return Maps(
        created(bpf.HASH, KEY_BYTES, 8, MAX_ADDRESSES, bpf.NO_PREALLOCATION),
        created(bpf.ARRAY, 4, GATE_BYTES, queues, bpf.MAPPABLE),
        created(bpf.XSKMAP, 4, 4, queues),
    )


def assemble(maps: Maps) -> bytes:
    code = Assembler()
    _ethernet(code)
    _ipv4(code)
    _ipv6(code)
    _udp(code)
    _addresses(code, maps)
    _gate(code, maps)
    code.label("pass")
    code.do(R0, "=", _PASS)
    code.exit()
    return code.code()


def _on_wire(value: int) -> int:
    """Return what loading this 16-bit field from a packet gives."""
    return int.from_bytes(value.to_bytes(2), "little")


def _pass_if(code: Assembler, size: int, offset: int, condition: str, value: int) -> None:
    """Test a field of the current header, and leave it in R1."""
    code.load(R1, size, HEADER, offset)
    code.jump_if(R1, condition, value, "pass")


def _pass_if_end(code: Assembler, size: int, condition: str) -> None:
    code.do(R1, "=", HEADER)
    code.do(R1, "+=", size)
    code.jump_if(R1, condition, END, "pass")


def _copy(code: Assembler, offset: int, size: int, key: int) -> None:
    for done in range(0, size, 4):
        code.load(R1, 4, HEADER, offset + done)
        code.store(4, STACK, key + done, R1)


def _look_up(code: Assembler, table: int, key: int) -> None:
    code.load_map(R1, table)
    code.do(R2, "=", STACK)
    code.do(R2, "+=", key)
    code.call(_LOOK_UP)


def _ethernet(code: Assembler) -> None:
    """Leave HEADER at the IP header, and the frame's type in R1."""
    code.do(CONTEXT, "=", R1)
    code.load(FRAME, 4, CONTEXT, _DATA)
    code.load(END, 4, CONTEXT, _DATA_END)
    code.do(HEADER, "=", FRAME)
    _pass_if_end(code, _MAX_FRAME + 1, "<=")
    _pass_if_end(code, 14 + 20 + _UDP_AND_DNS_HEADERS, ">")
    _pass_if(code, 1, 6, "&", 1)  # from a multicast address
    code.do(HEADER, "+=", 14)
    for tag in ("first tag", "second tag"):
        code.load(R1, 2, HEADER, -2)
        code.jump_if(R1, "==", _on_wire(0x8100), tag)
        code.jump_if(R1, "!=", _on_wire(0x88A8), "ip")
        code.label(tag)
        code.do(HEADER, "+=", 4)
    code.load(R1, 2, HEADER, -2)
    code.label("ip")


def _ipv4(code: Assembler) -> None:
    """Like `_ipv6`, put the addresses in the keys, and leave HEADER at UDP's header and its length in R3."""
    code.jump_if(R1, "!=", _on_wire(0x0800), "ipv6")
    _pass_if_end(code, 20 + _UDP_AND_DNS_HEADERS, ">")
    _pass_if(code, 1, 0, "!=", 0x45)  # options
    _pass_if(code, 2, 6, "&", _on_wire(0x3FFF))  # a fragment
    _pass_if(code, 1, 9, "!=", _UDP)
    _pass_if(code, 1, 12, ">=", 224)  # from a multicast, reserved or broadcast address
    code.jump_if(R1, "==", 0, "pass")
    code.jump_if(R1, "==", 127, "pass")
    for key, offset in ((_SOURCE_KEY, 12), (_DESTINATION_KEY, 16)):
        code.store(8, STACK, key, 0)
        code.store(4, STACK, key + 8, -0x10000)  # 00 00 ff ff
        _copy(code, offset, 4, key + 12)
    code.load(R3, 2, HEADER, 2)
    code.to_host_order(R3)
    code.do(R3, "-=", 20)
    code.do(HEADER, "+=", 20)
    code.jump("udp")


def _ipv6(code: Assembler) -> None:
    code.label("ipv6")
    code.jump_if(R1, "!=", _on_wire(0x86DD), "pass")
    _pass_if_end(code, 40 + _UDP_AND_DNS_HEADERS, ">")
    code.load(R1, 1, HEADER, 0)
    code.do(R1, ">>=", 4)
    code.jump_if(R1, "!=", 6, "pass")
    _pass_if(code, 1, 6, "!=", _UDP)  # extension headers, and so fragments too
    _pass_if(code, 1, 8, "==", 0xFF)  # from a multicast address
    _pass_if(code, 2, 46, "==", 0)  # no checksum
    for key, offset in ((_SOURCE_KEY, 8), (_DESTINATION_KEY, 24)):
        _pass_if(code, 8, offset, "==", 0)  # ::, ::1, or an IPv4 address in disguise
        _copy(code, offset, 16, key)
    code.load(R3, 2, HEADER, 4)
    code.to_host_order(R3)
    code.do(HEADER, "+=", 40)


def _udp(code: Assembler) -> None:
    code.label("udp")
    code.load(R1, 2, HEADER, 4)
    code.to_host_order(R1)
    code.jump_if(R1, "!=", R3, "pass")
    code.jump_if(R1, "<", _UDP_AND_DNS_HEADERS, "pass")
    _pass_if(code, 1, 10, "&", 0x80)  # a DNS reply, which may be for a client behind this machine's NAT
    _pass_if(code, 2, 0, "==", 0)  # from port 0
    _pass_if(code, 2, 2, "==", 0)
    code.store(4, STACK, _DESTINATION_KEY + 16, R1)
    code.store(4, STACK, _SOURCE_KEY + 16, 0)


def _addresses(code: Assembler, maps: Maps) -> None:
    _look_up(code, maps.addresses, _DESTINATION_KEY)
    code.jump_if(R0, "==", 0, "pass")
    for size, offset in ((4, 0), (2, 4)):
        code.load(R1, size, R0, offset)
        code.load(R2, size, FRAME, offset)
        code.jump_if(R1, "!=", R2, "pass")  # to another MAC address
    _look_up(code, maps.addresses, _SOURCE_KEY)
    code.jump_if(R0, "!=", 0, "pass")


def _gate(code: Assembler, maps: Maps) -> None:
    code.load(R1, 4, CONTEXT, _QUEUE)
    code.store(4, STACK, _QUEUE_KEY, R1)
    _look_up(code, maps.gates, _QUEUE_KEY)
    code.jump_if(R0, "==", 0, "pass")
    code.do(R3, "=", 1)
    code.load(R1, 8, R0, GATE_OFFSETS["is_open"])
    code.jump_if(R1, "==", 0, "divert")
    code.load(R1, 8, R0, GATE_OFFSETS["admitted"])
    code.load(R2, 8, R0, GATE_OFFSETS["limit"])
    code.jump_if(R1, ">=", R2, "full")
    code.add_atomically(R0, GATE_OFFSETS["admitted"], R3)
    code.load_map(R1, maps.sockets)
    code.load(R2, 4, CONTEXT, _QUEUE)
    code.do(R3, "=", _PASS)  # if the queue has no socket
    code.call(_REDIRECT)
    code.exit()

    code.label("full")
    code.load(R1, 8, R0, GATE_OFFSETS["sheds"])
    code.jump_if(R1, "==", 0, "divert")
    code.add_atomically(R0, GATE_OFFSETS["shed"], R3)
    code.do(R0, "=", _DROP)
    code.exit()

    code.label("divert")
    code.add_atomically(R0, GATE_OFFSETS["diverted"], R3)
