"""What the supervisor imports for its children, so that they share its pages.

The builder is forked between the two steps. It needs nothing of the second, and the two processes then load at once.
"""

import ctypes
from importlib import import_module

from appliance.system.collector import lasting_objects


def load_for_all() -> None:
    with lasting_objects():
        for name in ("ssl", "workers.answering.engine", "workers.forwarding.answers"):
            import_module(name)


def load_for_workers() -> None:
    with lasting_objects():
        import_module("workers.worker")
    # Each entry that a worker displaced from Python's cache of methods would make it copy the page of that name.
    ctypes.pythonapi.PyType_ClearCache()
