"""The tokenizer for master files, and the limits that keep parentheses and $GENERATE from using too much memory."""

import contextlib
import re
from typing import Any

import dns.exception
import dns.grange
import dns.name
import dns.tokenizer

from appliance.sources.hosts import MAX_BYTES
from appliance.sources.text import SourceError

MAX_GENERATED = 2**20
MAX_RECORD = 2**18  # characters; the largest record's data fits, with every byte written as \DDD

_WIDTH = re.compile(r"\$\{[^,{}]*,0*(\d{1,3})")


class LimitError(dns.exception.SyntaxError):
    """A record is past one of shardns's limits. The message is shown as it is."""

    def __init__(self, message: str) -> None:
        super().__init__(message)  # type: ignore[no-untyped-call]


class Tokens(dns.tokenizer.Tokenizer):
    """dnspython's tokenizer with a limit on a record's length, so an unclosed parenthesis cannot swallow the file."""

    def __init__(self, text: str, label: str) -> None:
        super().__init__(text, label, idna_codec=dns.name.IDNA_2008_Practical)
        self._text, self._start = text, 0  # `_start` is the offset of the last token outside parentheses
        self.record_line = 1  # the line on which the current record or directive begins

    @property
    def last_line(self) -> int:
        """The line number of the last character read. `where` differs: it moves on as soon as it has read a newline."""
        return self._text.count("\n", 0, max(self.file.tell() - 1, 0)) + 1

    def get(self, *arguments: Any, **options: Any) -> dns.tokenizer.Token:
        if arguments == (True, True):  # the zone reader asks for leading space and comments only at a record's start
            self.record_line = self.line_number
        if not self.multiline:
            self._start = self.file.tell()
        elif self.file.tell() - self._start > MAX_RECORD:
            self.file.seek(self._start)  # so that the error names the line where the parenthesis opens
            raise LimitError(f"a parenthesis stays open past the limit of {MAX_RECORD:,} characters")
        return super().get(*arguments, **options)


def check_generated(text: str, label: str) -> None:
    """Raise SourceError if the $GENERATE directives would make too much, without generating anything.

    Syntax errors are ignored here, and left for the zone reader to report.
    """
    if not re.search(r"(?i)\$GENERATE", text):
        return
    tokens, records, size = Tokens(text, label), 0, 0
    with contextlib.suppress(dns.exception.DNSException):
        while not (first := tokens.get()).is_eof():
            if first.is_eol():
                continue
            words = [token.value for token in tokens.get_remaining()]
            count, length = _generated(words) if first.value.upper() == "$GENERATE" and words else (0, 0)
            records, size = records + count, size + count * length
            if records > MAX_GENERATED or size > MAX_BYTES:
                limit = f"{MAX_GENERATED:,} records" if records > MAX_GENERATED else f"{MAX_BYTES >> 20} MiB"
                raise SourceError(f"{label}:{tokens.last_line}: $GENERATE makes more than the limit of {limit}")


def _generated(words: list[str]) -> tuple[int, int]:
    """Return how many records a $GENERATE with these arguments makes, and roughly how long each is."""
    try:
        start, stop, step = dns.grange.from_text(words[0])
    except (dns.exception.DNSException, ValueError, AssertionError):  # dnspython asserts that the step is not 0
        return 0, 0
    template = " ".join(words[1:])
    filled = template.count("$") * len(str(stop)) + sum(map(int, _WIDTH.findall(template)))
    return (stop - start) // step + 1, len(template) + filled
