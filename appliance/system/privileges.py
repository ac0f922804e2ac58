"""Becoming another user, and giving up capabilities."""

import ctypes
import os
import pwd
from collections.abc import Iterable

from appliance.errors import OperatorError
from appliance.system.libc import capget, capset, prctl

BIND_SERVICE, NET_ADMIN, NET_RAW, IPC_LOCK, SYS_ADMIN, PERFMON, BPF = 10, 12, 13, 14, 21, 38, 39
FOR_XDP = (NET_ADMIN, NET_RAW, IPC_LOCK, PERFMON, BPF)

_NETWORK_CAPABILITIES = (BIND_SERVICE, *FOR_XDP)
_EFFECTIVE, _PERMITTED = 0, 1
_SET_DUMPABLE, _SET_KEEPCAPS, _SET_NO_NEW_PRIVS, _AMBIENT, _AMBIENT_RAISE = 4, 8, 38, 47, 2
_CAPABILITIES_VERSION = 0x20080522
_Header, _Sets = ctypes.c_uint32 * 2, ctypes.c_uint32 * 6


def find_user(name: str) -> pwd.struct_passwd:
    """Look up a user. Raises OperatorError if there is none, or if this process cannot become that user."""
    try:
        user = pwd.getpwnam(name)
    except (KeyError, ValueError):
        raise OperatorError(f"there is no user {name}") from None
    if os.geteuid() not in (0, user.pw_uid):
        raise OperatorError(f"only root can become {name}")
    return user


def become(user: pwd.struct_passwd, kept: Iterable[int]) -> None:
    """Switch to `user`. The capabilities in `kept` that the process has are retained, even across an exec."""
    if os.geteuid() == user.pw_uid:
        return
    prctl(_SET_KEEPCAPS, 1)
    os.initgroups(user.pw_name, user.pw_gid)
    os.setresgid(*3 * [user.pw_gid])
    os.setresuid(*3 * [user.pw_uid])
    mask = sum(1 << each for each in kept) & _capabilities()[_PERMITTED]
    _capabilities(3 * [mask])
    for capability in (each for each in _NETWORK_CAPABILITIES if mask >> each & 1):
        prctl(_AMBIENT, _AMBIENT_RAISE, capability)
    prctl(_SET_DUMPABLE, 1)  # otherwise /proc would hide our processes from each other
    prctl(_SET_NO_NEW_PRIVS, 1)


def keep_only(*kept: int) -> None:
    """Drop the capabilities for networking, except those in `kept`. Threads that already exist are not affected."""
    given_up = sum(1 << each for each in _NETWORK_CAPABILITIES if each not in kept)
    _capabilities([each & ~given_up for each in _capabilities()])


def has(capability: int) -> bool:
    return bool(_capabilities()[_EFFECTIVE] >> capability & 1)


def _capabilities(new: list[int] | None = None) -> list[int]:
    """Return the effective, permitted and inheritable sets, or set them to `new` if that is given."""
    halves = [each >> shift & 0xFFFFFFFF for shift in (0, 32) for each in new or []]
    sets = _Sets(*halves)
    if (capset if new else capget)(_Header(_CAPABILITIES_VERSION, 0), sets):
        raise OSError(ctypes.get_errno(), "cannot change capabilities")
    return [low | high << 32 for low, high in zip(sets[:3], sets[3:], strict=True)]
