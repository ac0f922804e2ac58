"""Choosing the range of keys to ask etcd for, page after page.

Whatever a request's limit, etcd counts all keys in its range. If every page's range reached to the end of a prefix,
reading the prefix would take a time that grows with the square of its keys. So the range is narrowed to the keys that
begin like those of the last full page, and widened again when it runs out.
"""

from os.path import commonprefix


class Window:
    def __init__(self, start: bytes, end: bytes) -> None:
        self.start, self._end = start, end
        self._beginning = b""  # that the window's keys share
        self._widenings = 0  # since the last full page

    @property
    def end(self) -> bytes:
        stem = self._beginning.rstrip(b"\xff")
        return min(stem[:-1] + bytes([stem[-1] + 1]), self._end) if stem else self._end

    def after_full_page(self, first: bytes, last: bytes) -> None:
        self.start, self._widenings = last + b"\0", 0
        self._beginning = commonprefix([first, last]) or b""  # noqa: RUF071 - these are no paths

    def after_its_last_page(self) -> bool:
        """Returns False if no keys are left."""
        self.start, self._widenings = self.end, self._widenings + 1
        while self._beginning and self.end <= self.start:
            self._beginning = self._beginning[: -max(1, self._widenings - 3)]  # in growing steps, for long keys
        return self.start < self._end
