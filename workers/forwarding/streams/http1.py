"""Queries over HTTP/1.1, for a server that offers nothing else. A connection carries one at a time."""

import h11

from shm.manifest import UpstreamEntry
from workers.forwarding.streams.framing import Framing, FramingError, Result
from workers.forwarding.streams.http_request import FIELDS, MAX_BODY, authority_of, body_of, target_of


class Http1(Framing):
    most_connections = 64
    multiplexes = False

    def __init__(self, entry: UpstreamEntry) -> None:
        super().__init__()
        self._target, self._fields = target_of(entry), [(b"host", authority_of(entry)), *FIELDS]
        self._session = h11.Connection(h11.CLIENT)
        self._status, self._body, self._output = 0, b"", b""

    def room(self) -> int:
        return 1 - len(self.live)

    def send(self, queries: dict[int, bytes]) -> None:
        ((ticket, query),) = queries.items()
        fields = [*self._fields, (b"content-length", b"%d" % len(query))]
        request = h11.Request(method="POST", target=self._target, headers=fields)
        self.live[ticket], self._body = 0, b""
        for event in (request, h11.Data(body_of(query)), h11.EndOfMessage()):
            self._output += self._session.send(event) or b""

    def cancel(self, ticket: int) -> None:
        del self.live[ticket]
        self.is_closing = True  # there is no other way to withdraw a request

    def receive(self, data: bytes) -> list[Result]:
        if not self.live:  # such as a 408 before the server closes an idle connection
            self.is_closing = True
            return []
        self._session.receive_data(data)
        try:
            while (event := self._session.next_event()) is not h11.NEED_DATA:
                if isinstance(event, h11.Response):
                    self._status = event.status_code
                elif isinstance(event, h11.Data):
                    self._body += event.data
                    if len(self._body) > MAX_BODY:
                        raise FramingError("its reply is too long")
                elif isinstance(event, h11.EndOfMessage):
                    return [self._finish()]
        except h11.RemoteProtocolError:
            if data:
                raise FramingError("its response is not HTTP") from None
        return []

    def take_output(self) -> bytes:
        output, self._output = self._output, b""
        return output

    def _finish(self) -> Result:
        if self._session.states == {h11.CLIENT: h11.DONE, h11.SERVER: h11.DONE} and not self._session.trailing_data[0]:
            self._session.start_next_cycle()
        else:
            self.is_closing = True
        return self.live.popitem()[0], self._body if 200 <= self._status < 300 else self._status
