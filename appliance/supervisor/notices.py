"""What the builder tells the supervisor."""

from multiprocessing.connection import Connection

import msgspec

from appliance.config.load import Origin


class Accepted(msgspec.Struct, tag=True):
    """This configuration is now in force, and is the one for a replacement builder."""

    origin: Origin


class CannotStart(msgspec.Struct, tag=True):
    cause: str


Notice = Accepted | CannotStart


def send_notice(pipe: Connection, notice: Notice) -> None:
    pipe.send_bytes(msgspec.msgpack.encode(notice))


def receive_notice(pipe: Connection) -> Notice | None:
    """None once the builder is gone."""
    try:
        notice: Notice = msgspec.msgpack.decode(pipe.recv_bytes(), type=Notice)
    except (EOFError, OSError):
        return None
    return notice
