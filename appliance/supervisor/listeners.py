"""Binding the sockets that the supervisor keeps for its children."""

import contextlib
import errno
import socket
from collections.abc import Iterator, Sequence
from pathlib import Path

from appliance.config.values import ListenAddress
from appliance.errors import OperatorError
from appliance.state_dir import control_address

_BUFFER_BYTES = 4 * 2**20  # about 10,000 queries can wait while a worker is replaced
_BACKLOG = 4096

# Linux's numbers, which the socket module lacks.
_IP_PKTINFO, _IP_MTU_DISCOVER, _IP_PMTUDISC_OMIT = 8, 10, 5
_FORCED = {socket.SO_SNDBUF: 32, socket.SO_RCVBUF: 33}

_ADVICE = {
    errno.EADDRINUSE: "another program, or another shardns, has it",
    errno.EACCES: "a port below 1024 needs root or CAP_NET_BIND_SERVICE",
    errno.EADDRNOTAVAIL: "this machine has no such address",
}


@contextlib.contextmanager
def dns_sockets(addresses: Sequence[ListenAddress], workers: int) -> Iterator[list[list[socket.socket]]]:
    """For each worker, a UDP and a TCP socket on every address."""
    sockets: list[list[socket.socket]] = [[] for _ in range(workers)]
    with contextlib.ExitStack() as stack:
        for address in addresses:
            ipv4_apart = any(other.port == address.port and other.address.version == 4 for other in addresses)
            for kind, protocol in ((socket.SOCK_DGRAM, "UDP"), (socket.SOCK_STREAM, "TCP")):
                try:
                    for number, own in enumerate(sockets):
                        family = socket.AF_INET6 if address.address.version == 6 else socket.AF_INET
                        own.append(stack.enter_context(socket.socket(family, kind)))
                        _bind(own[-1], address, ipv4_apart, first=number == 0)
                except OSError as error:
                    advice = f"; {_ADVICE[error.errno]}" if error.errno in _ADVICE else ""
                    raise OperatorError(f"cannot listen on {address} ({protocol}): {error.strerror}{advice}") from None
        yield sockets


def _bind(sock: socket.socket, address: ListenAddress, ipv4_apart: bool, first: bool) -> None:
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, ipv4_apart)
    if sock.type == socket.SOCK_STREAM:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    else:
        _tune_udp(sock, address)
    # With SO_REUSEPORT, a bind silently joins any group of the same user's. So the first socket binds without it, which
    # fails if anybody has the port, and is opened to its siblings afterwards.
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, not first)
    sock.bind(socket.getaddrinfo(str(address.address), address.port, flags=socket.AI_NUMERICHOST)[0][4])
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    if sock.type == socket.SOCK_STREAM:
        sock.listen(_BACKLOG)


def _tune_udp(sock: socket.socket, address: ListenAddress) -> None:
    for option, forced in _FORCED.items():
        try:
            sock.setsockopt(socket.SOL_SOCKET, forced, _BUFFER_BYTES)
        except PermissionError:  # then net.core.rmem_max and wmem_max cap it
            sock.setsockopt(socket.SOL_SOCKET, option, _BUFFER_BYTES)
    # Ignore path MTUs, or a forged ICMP message could make us fragment replies (RFC 9715).
    sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _IP_PMTUDISC_OMIT)
    if address.address.is_unspecified and sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    elif address.address.is_unspecified:
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)


@contextlib.contextmanager
def control_socket(state_dir: Path) -> Iterator[socket.socket]:
    """For the appliance's own user and root. The caller must own the state directory."""
    with control_address(state_dir) as address, socket.socket(socket.AF_UNIX) as sock:
        try:
            Path(address).unlink(missing_ok=True)
            sock.bind(address)
            Path(address).chmod(0o600)
        except OSError as error:
            raise OperatorError(f"cannot make the control socket in {state_dir}: {error.strerror}") from None
        sock.listen()
        try:
            yield sock
        finally:
            Path(address).unlink(missing_ok=True)
