"""The real daemon with `[xdp]` on one end of a veth pair, and the test on the other, each in its own namespace."""

import contextlib
import json
import socket
import struct

import dns.message
import pytest

from perf.rig.namespaces import Namespace, join
from tests.rig.appliance import TIMEOUT, Appliance
from tests.rig.frames import Datagram, parse_frame
from tests.rig.machine import eventually, require

SERVER, SERVER6, CLIENT, CLIENT6 = "10.53.0.1", "fd53::1", "10.53.0.2", "fd53::2"
SERVER_MAC, CLIENT_MAC = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
XDP = '[xdp]\ninterfaces = ["wire0"]\n'

_ALL_PROTOCOLS, _SOL_PACKET, _AUXILIARY_DATA, _HAS_TAG = 3, 263, 8, 0x10


class WiredAppliance(Appliance):
    """The thread that uses it must be in `client`."""

    host, host6, source = SERVER, SERVER6, CLIENT

    def __init__(self, directory, server, client):
        super().__init__(directory)
        self.server, self.client = server, client
        self.command = [*server.prefix, *self.command]

    def plug(self, number=0, queues=1):
        """Make the link `wire{number}`. Its networks are 10.53.{number}.0/24 and fd53:{number}::/64."""
        name = f"wire{number}"
        join(self.server, self.client, name, queues, (SERVER_MAC.hex(":"), CLIENT_MAC.hex(":")))
        for end, host, mac in ((self.server, 1, CLIENT_MAC), (self.client, 2, SERVER_MAC)):
            end.ip(
                f"address add 10.53.{number}.{host}/24 dev {name}",
                f"address add fd53:{number}::{host}/64 dev {name} nodad",
                # Neighbour discovery does not work in a link's first second.
                f"neighbour add fd53:{number}::{3 - host} lladdr {mac.hex(':')} dev {name}",
            )
        return self

    def xdp(self, number=0):
        return self.status()["xdp"][number]

    def program(self, name="wire0"):
        """Return what `ip` says about the interface's XDP program, or None if it has none."""
        return json.loads(self.server.run("ip", "-json", "link", "show", name))[0].get("xdp")

    def kernel_datagrams(self):
        """Return how many UDP datagrams the kernel has given to sockets in the daemon's namespace."""
        lines = self.server.run("cat", "/proc/net/snmp", "/proc/net/snmp6").splitlines()
        return sum(int(line.split()[1]) for line in lines if _is_count(line))

    def bypasses_kernel(self, name="a.test", **options):
        """Ask one question, and return whether AF_XDP took it."""
        before = self.kernel_datagrams()
        self.ask(name, **options)
        return self.kernel_datagrams() == before

    def await_xdp(self, **options):
        eventually(lambda: self.status()["ready"] and self.bypasses_kernel(**options))

    def datagram(self, name="a.test", ipv6=False, **changes):
        addresses = (CLIENT6, SERVER6) if ipv6 else (CLIENT, SERVER)
        query = dns.message.make_query(name, "A", id=7).to_wire()
        return Datagram(CLIENT_MAC, SERVER_MAC, *addresses, 4000, self.port, query)._replace(**changes)


def _is_count(line):
    return line.startswith("Udp6InDatagrams") or (line.startswith("Udp: ") and line[5].isdigit())


@contextlib.contextmanager
def wired_appliance(directory):
    require("ip", "iproute2")
    with contextlib.ExitStack() as stack:
        try:
            server, client = (stack.enter_context(contextlib.closing(Namespace())) for _ in range(2))
        except PermissionError:
            pytest.skip("XDP needs root")
        yield stack.enter_context(WiredAppliance(directory, server, client))


class Tap:
    """Sends frames on an interface, and sees those that the kernel receives there. XDP's are not among them."""

    def __init__(self, namespace, name="wire0"):
        with namespace.entered():
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
            self._socket.setsockopt(_SOL_PACKET, _AUXILIARY_DATA, 1)
            self._socket.bind((name, _ALL_PROTOCOLS))
        self._socket.settimeout(TIMEOUT)
        self.send, self.close = self._socket.send, self._socket.close

    def frames(self):
        """Yield the frames as they were on the wire. The kernel reports an outer VLAN tag apart."""
        while True:
            frame, ((_, _, details),), _, (_, _, direction, _, _) = self._socket.recvmsg(4096, 64)
            status, tag, kind = struct.unpack("=I12xHH", details)
            if direction != socket.PACKET_OUTGOING:
                yield frame[:12] + struct.pack(">HH", kind, tag) + frame[12:] if status & _HAS_TAG else frame

    def next_datagram(self):
        """Return the next datagram whose checksums are right. Those of the kernel's replies are left to the card."""
        return next(filter(None, map(parse_frame, self.frames())))
