"""Logging to standard error, one line for each event."""

import logging
import os
import sys


def printable(text: str) -> str:
    """Escape whatever a terminal or a log reader would act on rather than show."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return printable(super().formatMessage(record))


def log_as(role: str, level: int = logging.INFO) -> None:
    time = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # journald keeps its own
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(f"{time}%(levelname)s {role}: %(message)s", "%Y-%m-%dT%H:%M:%S"))
    logging.basicConfig(level=level, handlers=[handler], force=True)
    logging.getLogger("grpclib").setLevel(logging.WARNING)
