"""What a worker and the control process send each other about an UPDATE or a NOTIFY."""

import msgspec

SOCKET_NAME = "relay"
MOST_REQUESTS = 256  # at a time, from each worker


class Relayed(msgspec.Struct):
    packet: bytes
    client: bytes
    key: bytes  # the name of the key that it is rightly signed with, or empty


class Verdict(msgspec.Struct, frozen=True):
    rcode: int
    cause: str = ""  # for the client
