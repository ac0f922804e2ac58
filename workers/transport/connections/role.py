"""What a listening socket is for."""

from typing import NamedTuple

from shm.board.counters import Transport


class Role(NamedTuple):
    transport: Transport = Transport.TCP  # of its connections; beside TCP there is a socket for UDP
    is_proxied: bool = False  # each connection or datagram begins with a PROXY header
    path: bytes = b""  # of HTTP's requests
