"""The functions of the C library that Python lacks.

They are looked up here, before any fork, since doing so in a child would make it copy many pages.
"""

import ctypes

libc = ctypes.CDLL(None, use_errno=True)
capget, capset = libc.capget, libc.capset
_prctl = libc.prctl
_prctl.argtypes = [ctypes.c_int, *4 * [ctypes.c_ulong]]


def prctl(option: int, *arguments: int) -> None:
    if _prctl(option, *(*arguments, 0, 0, 0, 0)[:4]):
        raise OSError(ctypes.get_errno(), f"prctl {option} failed")
