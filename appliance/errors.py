"""The error for failures that an operator can put right, and functions that word its messages."""

import re

_ERRORS_SHOWN = 5


class OperatorError(Exception):
    """A failure that is shown without a traceback. Its message is one line that names the place and the cause."""


def quoted(text: str) -> str:
    """Quote, escape and shorten untrusted text for use in a message."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


def describe_os_error(error: OSError) -> str:
    cause = re.sub(r" \(_ssl\.c:\d+\)$", "", error.strerror or str(error) or type(error).__name__)
    return f"{error.filename}: {cause}" if error.filename else cause


def join_errors(errors: list[str]) -> str | None:
    """Join the first few errors into one line. Returns None if there are no errors."""
    return "; ".join(errors[:_ERRORS_SHOWN]) + ("; and more" if len(errors) > _ERRORS_SHOWN else "") or None
