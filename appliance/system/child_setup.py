"""What every child process does first."""

import ctypes
import os
import signal

from appliance.system.libc import prctl

_PR_SET_PDEATHSIG = 1
_PR_SET_NAME = 15


def become_child(parent: int, title: str) -> None:
    """Make this process die whenever `parent` does, and show it as `title` in ps and top.

    It also ignores the terminal's signals, SIGINT and SIGHUP, which are for the parent to handle.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:  # the parent died before the prctl took effect
        os._exit(1)
    show_as(title)


def show_as(title: str) -> None:
    name = ctypes.create_string_buffer(title.encode())
    prctl(_PR_SET_NAME, ctypes.addressof(name))
