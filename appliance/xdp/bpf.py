"""The bpf(2) system call: maps, programs, and the links that attach a program to an interface.

Each function raises OSError with the kernel's error code. The descriptors that they return are closed by an exec.
"""

import ctypes
import errno
import os
import platform
import struct
from collections.abc import Iterator

from appliance.system.libc import libc

HASH, ARRAY, XSKMAP = 1, 2, 17
NO_PREALLOCATION, MAPPABLE = 1, 1 << 10

_SYSTEM_CALL = {"x86_64": 321, "aarch64": 280}.get(platform.machine())
_MAP_CREATE, _UPDATE, _DELETE, _NEXT_KEY, _PROGRAM_LOAD, _LINK_CREATE, _LINK_UPDATE = 0, 2, 3, 4, 5, 28, 29
_XDP_PROGRAM, _XDP_ATTACHMENT = 6, 37
_GENERIC, _NATIVE = 2, 4
_NAME = b"shardns"


def create_map(kind: int, key_size: int, value_size: int, entries: int, flags: int = 0) -> int:
    return _call(_MAP_CREATE, "=5I8x16s", kind, key_size, value_size, entries, flags, _NAME)


def update(table: int, key: bytes, value: bytes) -> None:
    _call(_UPDATE, "=I4xQQ8x", table, _buffer(key), _buffer(value))


def delete(table: int, key: bytes) -> None:
    _call(_DELETE, "=I4xQ", table, _buffer(key))


def keys(table: int, size: int) -> Iterator[bytes]:
    key, following = None, _buffer(bytes(size))
    while True:
        try:
            _call(_NEXT_KEY, "=I4xQQ", table, _buffer(key) if key else 0, following)
        except FileNotFoundError:
            return
        yield (key := following.raw)


def load_program(code: bytes) -> int:
    """Load an XDP program. If the verifier rejects it, the error's text has the verifier's reason."""

    def load(level: int, size: int, log: ctypes.Array[ctypes.c_char] | int) -> int:
        fields = _XDP_PROGRAM, len(code) // 8, _buffer(code), _buffer(b"MIT\0"), level, size, log, _NAME
        return _call(_PROGRAM_LOAD, "=IIQQIIQ8x16s", *fields)

    try:
        return load(0, 0, 0)
    except OSError:
        log = _buffer(bytes(2**20))
    try:
        return load(1, len(log), log)
    except OSError as error:
        reason = log.value.decode(errors="replace").splitlines()[-2:-1]  # the last line has statistics
        raise OSError(error.errno, ": ".join([str(error.strerror), *reason])) from None


def attach(program: int, interface: int, native: bool) -> int:
    """Attach a program to an interface, for as long as the descriptor that this returns is open."""
    return _call(_LINK_CREATE, "=4I", program, interface, _XDP_ATTACHMENT, _NATIVE if native else _GENERIC)


def replace(link: int, program: int) -> None:
    """Replace a link's program between two packets."""
    _call(_LINK_UPDATE, "=II8x", link, program)


def _buffer(data: bytes) -> ctypes.Array[ctypes.c_char]:
    return ctypes.create_string_buffer(data, len(data))


def _call(command: int, layout: str, *fields: int | bytes | ctypes.Array[ctypes.c_char]) -> int:
    """A field that is a buffer is passed as its address."""
    if not _SYSTEM_CALL:
        raise OSError(errno.ENOSYS, f"shardns has no XDP for {platform.machine()}")
    attributes = struct.pack(layout, *(ctypes.addressof(f) if isinstance(f, ctypes.Array) else f for f in fields))
    result: int = libc.syscall(ctypes.c_long(_SYSTEM_CALL), command, attributes, len(attributes))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
