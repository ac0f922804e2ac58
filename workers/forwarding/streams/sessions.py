"""The TLS session that the next connection to an upstream resumes.

Before Python 3.12.7 and 3.13.1, each read of a connection's session leaks about 6 kB (CPython's gh-116810). So a
session is kept for as long as the server accepts it, and reads are rationed for the server that never does.
"""

import contextlib
import ssl

import trio

_MOST_AT_ONCE = 8  # reads
_SECONDS_FOR_EACH = 900


class Sessions:
    def __init__(self) -> None:
        self._session: ssl.SSLSession | None = None
        self._context: ssl.SSLContext | None = None
        self._spent_until = float("-inf")

    def to_resume(self, context: ssl.SSLContext) -> ssl.SSLSession | None:
        return self._session if self._context is context else None

    def learn_from(self, tls: ssl.SSLObject) -> None:
        """Call this once the server has answered, as in TLS 1.3 the session comes only after the handshake."""
        now = trio.current_time()
        if tls.session_reused or self._spent_until > now + (_MOST_AT_ONCE - 1) * _SECONDS_FOR_EACH:
            return
        self._spent_until = max(self._spent_until, now) + _SECONDS_FOR_EACH
        with contextlib.suppress(ValueError):  # it is too large to be copied
            self._session, self._context = tls.session, tls.context
