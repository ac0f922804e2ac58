"""Expands BIND's $GENERATE directive into the lines of its records."""

import re
from collections.abc import Callable, Iterator

USAGE = "expected a range, a name, a type and data, such as 1-9 host$ A 192.0.2.$"

_RANGE = re.compile(rb"(\d{1,10})-(\d{1,10})(?:/(\d{1,10}))?")
_PIECE = re.compile(rb"\\.|\$\$|\$(?:\{[^}]*}?)?|[^\\$]+", re.DOTALL)
_MODIFIER = re.compile(rb"\$(?:\{([+-]?\d{1,10})(?:,0*(\d{1,3})(?:,([doxXnN]))?)?})?")
_LINES_AT_ONCE = 1000

_Field = Callable[[int], bytes]


class Generator:
    """`words` are the directive's arguments. `size` is about how many bytes its lines have, before any is made."""

    def __init__(self, words: list[bytes]) -> None:
        found = _RANGE.fullmatch(words[0]) if len(words) >= 4 else None
        if not found or int(found[1]) > int(found[2]) or not int(found[3] or 1):
            raise ValueError(USAGE)
        self.numbers = range(int(found[1]), int(found[2]) + 1, int(found[3] or 1))
        *head, data = words[1:]
        if data.startswith(b'"') and not any(word.startswith(b'"') for word in head):  # it may hold several fields
            data = re.sub(rb'\\(")|(\\.)', rb"\1\2", data[1:-1])
        self._fields: list[_Field] = []
        self._template = b"".join(map(self._piece, _PIECE.findall(b" ".join([*head, data])))) + b"\n"
        self.size = len(self.numbers) * len(self._line(self.numbers[-1]))

    def chunks(self) -> Iterator[bytes]:
        for start in range(0, len(self.numbers), _LINES_AT_ONCE):
            yield b"".join(map(self._line, self.numbers[start : start + _LINES_AT_ONCE]))

    def _line(self, number: int) -> bytes:
        return self._template % tuple([field(number) for field in self._fields])

    def _piece(self, text: bytes) -> bytes:
        if text == b"$$" or not text.startswith(b"$"):
            return text.replace(b"$$", b"$").replace(b"%", b"%%")
        if not (modifier := _MODIFIER.fullmatch(text)):
            raise ValueError("expected ${offset}, ${offset,width} or ${offset,width,base}, with a base from doxXnN")
        offset, width, base = int(modifier[1] or 0), int(modifier[2] or 0), modifier[3] or b"d"
        if base != b"d" and self.numbers[0] + offset < 0:
            raise ValueError("its offset makes a number negative")
        form = b"%%0%d%b" % (width, base)
        is_nibbles = base in b"nN"
        self._fields.append(lambda n: _nibbles(n + offset, width, base) if is_nibbles else form % (n + offset))
        return b"%b"


def _nibbles(number: int, width: int, base: bytes) -> bytes:
    """Return the hex digits as labels, the lowest first. The width counts the dots too."""
    digits = (b"%x" if base == b"n" else b"%X") % number
    labels = b".".join(bytes([digit]) for digit in reversed(digits))
    return labels + (width * b".0")[: max(width - len(labels), 0)]
