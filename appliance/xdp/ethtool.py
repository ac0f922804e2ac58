"""What a driver says about its queues and features."""

import ctypes
import fcntl
import socket
import struct

_IOCTL = 0x8946
_STRINGS, _STRING_COUNTS, _FEATURES, _CHANNELS = 0x1B, 0x37, 0x3A, 0x3C
_FEATURE_NAMES, _NAME_BYTES = 4, 32


def queues(interface: str) -> int:
    """Return how many queues can both receive and send. A driver that does not say is taken to have one."""
    try:
        receiving, sending, combined = struct.unpack("=20xII4xI", _ask(interface, struct.pack("=I", _CHANNELS), 32))
    except OSError:
        return 1
    return int(max(min(receiving, sending) + combined, 1))


def active_features(interface: str) -> list[str]:
    """Return the names of the features that are on. Their numbers differ between kernels."""
    (count,) = struct.unpack("=16xI", _ask(interface, struct.pack("=I4xQ", _STRING_COUNTS, 1 << _FEATURE_NAMES), 4))
    names = _ask(interface, struct.pack("=3I", _STRINGS, _FEATURE_NAMES, count), count * _NAME_BYTES)[12:]
    words = -(-count // 32)
    blocks = _ask(interface, struct.pack("=II", _FEATURES, words), 16 * words)[8:]
    active = sum(word << 32 * place for place, (word,) in enumerate(struct.iter_unpack("=8xI4x", blocks)))
    numbered = enumerate(struct.iter_unpack(f"{_NAME_BYTES}s", names))
    return [name.partition(b"\0")[0].decode() for number, (name,) in numbered if active >> number & 1]


def _ask(interface: str, request: bytes, room: int) -> bytes:
    """The kernel writes its reply over the request, and into the room after it."""
    buffer = ctypes.create_string_buffer(request, len(request) + room)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        fcntl.ioctl(sock, _IOCTL, struct.pack("=16sQ16x", interface.encode(), ctypes.addressof(buffer)))
    return buffer.raw
