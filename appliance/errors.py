"""The failure that an operator can put right."""

_ERRORS_SHOWN = 5


class OperatorError(Exception):
    """Its message is one line that names the place and the cause. It is shown without a traceback."""


def quoted(text: str) -> str:
    """Someone's text, for a message: quoted, escaped and short."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


def describe_os_error(error: OSError) -> str:
    cause = error.strerror or str(error) or type(error).__name__
    return f"{error.filename}: {cause}" if error.filename else cause


def join_errors(errors: list[str]) -> str | None:
    return "; ".join(errors[:_ERRORS_SHOWN]) + ("; and more" if len(errors) > _ERRORS_SHOWN else "") or None
