"""What kernel.c changes for the sanitized forwarder.

Its ids are the same in every run, and its timers follow the stopped clock. It never gets the same port twice between
two resets. If it connects to any address but loopback, the process aborts.
"""

import ctypes

UNUSED_ID = 0x0707  # the forwarder gets no id with two bytes other than 0

_library = ctypes.CDLL(None)


def reset():
    """Start the ids again, and forget the ports and timers. No earlier loop may be used afterwards."""
    _library.fuzz_reset()


def fire_timers():
    """Wake each loop whose timer is due."""
    _library.fuzz_fire_timers()


def holds(port):
    """Return whether the forwarder still has this UDP port."""
    return bool(_library.fuzz_holds(port))
