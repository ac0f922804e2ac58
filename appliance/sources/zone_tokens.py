"""A master file's words, and the limits on what a few of them can ask for."""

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


class Tokens(dns.tokenizer.Tokenizer):
    """Refuses a parenthesis that would take in the rest of the file."""

    def __init__(self, text: str, label: str) -> None:
        super().__init__(text, label, idna_codec=dns.name.IDNA_2008_Practical)
        self._text, self._start = text, 0  # where the last word outside parentheses is

    @property
    def last_line(self) -> int:
        """Of what was last read. `where` counts a line as soon as it has seen its end."""
        return self._text.count("\n", 0, max(self.file.tell() - 1, 0)) + 1

    def get(self, *arguments: Any, **options: Any) -> dns.tokenizer.Token:
        if not self.multiline:
            self._start = self.file.tell()
        elif self.file.tell() - self._start > MAX_RECORD:
            self.file.seek(self._start)  # for the message to name the line where it opens
            raise dns.exception.SyntaxError(f"a parenthesis stays open past the limit of {MAX_RECORD:,} characters")
        return super().get(*arguments, **options)


def check_generated(text: str, label: str) -> None:
    """Adds up what $GENERATE would make, before any of it is made. Other faults are left for the reader to word."""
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
    """How many records the words after $GENERATE make, and about how long each is."""
    try:
        start, stop, step = dns.grange.from_text(words[0])
    except (dns.exception.DNSException, ValueError, AssertionError):  # the last for a step of 0
        return 0, 0
    template = " ".join(words[1:])
    filled = template.count("$") * len(str(stop)) + sum(map(int, _WIDTH.findall(template)))
    return (stop - start) // step + 1, len(template) + filled
