"""Logging to standard error, one line for each event."""

import logging
import os
import sys

_CLEAR_LINE = "\r\x1b[K"

_progress: dict[str, str] = {}


def printable(text: str) -> str:
    """Escape whatever a terminal or a log reader would act on rather than show."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        return (_CLEAR_LINE if _progress and sys.stderr.isatty() else "") + printable(super().formatMessage(record))


def show_progress(label: str, progress: str | None) -> None:
    """On a terminal, one line that is drawn again and again holds all that is in progress. None ends one."""
    shown = bool(_progress)
    _progress.pop(label, None) if progress is None else _progress.update({label: progress})
    if (shown or _progress) and sys.stderr.isatty():
        line = printable("; ".join(f"{name}: {state}" for name, state in _progress.items()))
        width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        print(_CLEAR_LINE + line[: width - 1], end="", file=sys.stderr, flush=True)


def log_as(role: str, level: int = logging.INFO) -> None:
    time = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # journald keeps its own
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(f"{time}%(levelname)s {role}: %(message)s", "%Y-%m-%dT%H:%M:%S"))
    logging.basicConfig(level=level, handlers=[handler], force=True)
    for library in ("grpclib", "httpx"):  # httpx would log whole URLs, secrets and all
        logging.getLogger(library).setLevel(logging.WARNING)
