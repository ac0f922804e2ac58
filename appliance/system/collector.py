"""Keeps Python's garbage collector away from the objects that last as long as the process."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def lasting_objects() -> Iterator[None]:
    """Suspend the collector, and exempt from it all that exists at the end. This is meant for large imports.

    They make hardly any garbage, and searching them for it would take a tenth of a start's time. In a forked child, a
    search would also write to the pages that it shares, and so copy them.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
