"""Asking over HTTPS (RFC 8484)."""

from typing import TYPE_CHECKING

import trio

from shm.manifest import UpstreamEntry
from workers.forwarding.attempt import Attempt
from workers.forwarding.tcp_stream import describe, tls_context

if TYPE_CHECKING:
    import httpx

_MEDIA_TYPE = "application/dns-message"
_IDLE_SECONDS = 60


class Https:
    """The HTTP client for one DoH upstream. It is created on first use, and closed when it has been idle."""

    def __init__(self, entry: UpstreamEntry, ca: str | None, timeout: float, nursery: trio.Nursery) -> None:
        self._entry, self._ca, self._timeout, self._nursery = entry, ca, timeout, nursery
        self._client: httpx.AsyncClient | None = None
        self._opening = trio.Lock()
        self._unused = trio.CancelScope()

    def ask(self, attempt: Attempt) -> None:
        """Send the attempt's query.

        If the attempt is abandoned, its request still runs: cancelling it could break the connection that others share.
        """
        wanted = [attempt]
        attempt.id, attempt.abandon = 0, wanted.clear
        self._nursery.start_soon(self._ask, attempt.query(), wanted)

    async def _ask(self, query: bytes, wanted: list[Attempt]) -> None:
        reply, cause = None, "no answer"
        try:
            with trio.move_on_after(2 * self._timeout):
                reply = await self._post(query)
        except Exception as error:  # httpx lets the exceptions of ssl, h2 and trio through
            cause = describe(error)
        if wanted and reply is not None:
            wanted[0].handle_reply(reply)
            cause = "its reply is not to our query"
        if wanted:
            wanted[0].fail(cause)

    async def _post(self, query: bytes) -> bytes:
        entry = self._entry
        async with self._opening:
            if not self._client:
                self._client = await trio.to_thread.run_sync(self._make_client)
                self._unused = trio.CancelScope()
                self._nursery.start_soon(self._close_when_unused, self._client, self._unused)
        self._unused.relative_deadline = _IDLE_SECONDS + 2 * self._timeout
        url = f"https://{_bracketed(entry.host)}:{entry.port}{entry.path}"
        host = _bracketed(entry.name) + (f":{entry.port}" if entry.port != 443 else "")
        headers = {"Host": host, "Content-Type": _MEDIA_TYPE, "Accept": _MEDIA_TYPE, "Accept-Encoding": "identity"}
        body, named = b"", {"sni_hostname": entry.name}
        async with self._client.stream("POST", url, content=query, headers=headers, extensions=named) as response:
            if not response.is_success:
                raise ValueError(f"HTTP status {response.status_code}")
            async for data in response.aiter_raw():
                if len(body := body + data) > 65535:
                    raise ValueError("its reply is too long")
        return body

    def _make_client(self) -> "httpx.AsyncClient":
        import httpx  # imported here, so that a worker without a DoH upstream does not load it

        limits = httpx.Limits(max_connections=64, keepalive_expiry=_IDLE_SECONDS)
        context = tls_context(self._ca, "h2")
        return httpx.AsyncClient(http2=True, verify=context, timeout=self._timeout, limits=limits, trust_env=False)

    async def _close_when_unused(self, client: "httpx.AsyncClient", unused: trio.CancelScope) -> None:
        with unused:
            await trio.sleep_forever()
        self._client = None
        await client.aclose()


def _bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host
