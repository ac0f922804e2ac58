"""Logging to standard error, one line for each event."""

import logging
import os
import sys
import time
from typing import Any

_CLEAR_LINE = "\r\x1b[K"
_LINES_PER_WINDOW, _WINDOW_SECONDS = 20, 10
_PRIORITIES = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}  # syslog priorities, for journald

_progress: dict[str, str] = {}


def printable(text: str) -> str:
    """Escape whatever a terminal or a log reader would act on rather than show."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _Formatter(logging.Formatter):
    role = ""

    def formatMessage(self, record: logging.LogRecord) -> str:  # noqa: N802
        record.priority, record.role = _PRIORITIES.get(record.levelno, 2), self.role
        return (_CLEAR_LINE if _progress and sys.stderr.isatty() else "") + printable(super().formatMessage(record))

    def formatException(self, ei: Any) -> str:  # noqa: N802
        """Escape and indent a traceback. Its text may quote a packet, and must not be able to forge a log line."""
        return "\n".join(f"  {printable(line)}" for line in super().formatException(ei).split("\n"))


class _Throttle(logging.Filter):
    """Limits how many messages each logging call in the source may emit in a time window, whatever they say.

    The next message that gets through says how many were dropped. Messages that are logged with `about` are counted
    separately for each subject.
    """

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[tuple[str, int, str], tuple[float, int]] = {}  # each window's start and message count

    def filter(self, record: logging.LogRecord) -> bool:
        place = record.pathname, record.lineno, getattr(record, "subject", "")
        began, count = self._windows.get(place, (0.0, 0))
        left_out = 0
        if (now := time.monotonic()) - began > _WINDOW_SECONDS:
            began, count, left_out = now, 0, count - _LINES_PER_WINDOW
        self._windows[place] = began, count + 1
        if left_out > 0:
            record.msg = f"{record.msg} (and {left_out} such lines were left out)"
        return count < _LINES_PER_WINDOW


def about(subject: str) -> dict[str, str]:
    """Return a logging call's `extra`, so that its messages are throttled separately for each subject.

    Subjects are never forgotten, so they must come from the configuration, not from clients.
    """
    return {"subject": subject}


def show_progress(label: str, progress: str | None) -> None:
    """Set the progress shown for `label`, or remove it if `progress` is None.

    Everything in progress shares one line, which is redrawn in place. Nothing is shown unless stderr is a terminal.
    """
    shown = bool(_progress)
    _progress.pop(label, None) if progress is None else _progress.update({label: progress})
    if (shown or _progress) and sys.stderr.isatty():
        line = printable("; ".join(f"{name}: {state}" for name, state in _progress.items()))
        width = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        print(_CLEAR_LINE + line[: width - 1], end="", file=sys.stderr, flush=True)


def log_as(role: str, level: int = logging.INFO) -> None:
    """Send this process's log to standard error, with `role` before each message."""
    # Under journald, a line needs only its priority: the journal records the time itself.
    head = "<%(priority)d>" if _is_journal() else "%(asctime)s %(levelname)s "
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(f"{head}%(role)s: %(message)s", "%Y-%m-%dT%H:%M:%S"))
    handler.addFilter(_Throttle())
    change_role(role)
    logging.basicConfig(level=level, handlers=[handler], force=True)
    for library in ("grpclib", "httpx"):  # httpx would log whole URLs, secrets and all
        logging.getLogger(library).setLevel(logging.WARNING)


def change_role(role: str) -> None:
    """Keep the log as it is, with another role before each message. A forked child then copies few pages for it."""
    _Formatter.role = role


def _is_journal() -> bool:
    status = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
