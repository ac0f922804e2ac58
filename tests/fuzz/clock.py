"""Time that passes only when a target says so: a run can be repeated, and an answer can age at once."""

import ctypes
import time

_DATE = 1_800_000_000

_milliseconds = ctypes.c_int64.in_dll(ctypes.CDLL(None), "fuzz_milliseconds")


def stop():
    _milliseconds.value = 1_000_000
    ctypes.c_int64.in_dll(ctypes.CDLL(None), "fuzz_date").value = _DATE
    time.time = lambda: float(_DATE)


def advance(milliseconds):
    """Only the monotonic clock. The date stays, so the seeds' cookies and signatures stay valid."""
    _milliseconds.value += milliseconds
