"""Queries over HTTP/2. Only this module uses ngh2, whose interface may still change."""

import contextlib

import ngh2

from shm.manifest import UpstreamEntry
from workers.forwarding.streams.framing import Framing, FramingError, Lost, Result
from workers.forwarding.streams.http_request import FIELDS, MAX_BODY, authority_of, body_of, target_of

_WINDOW = 2**20  # for the whole connection; the default would allow one large reply in each round trip


class Http2(Framing):
    def __init__(self, entry: UpstreamEntry) -> None:
        super().__init__()
        self.is_starting = True
        self._limit = 1  # on streams; more might be refused before the server's SETTINGS have come
        self._last_served = 0  # the last stream that the server took, once its GOAWAY has said so
        self._last_reset = 0  # the stream that the server last reset
        self._output = b""
        self._tickets: dict[int, int] = {}  # by stream, as are the outcomes
        self._outcomes: dict[int, bytes | int] = {}  # the body so far, or a status that is no success
        self._fields = [
            *[(b":method", b"POST"), (b":scheme", b"https")],
            *[(b":authority", authority_of(entry)), (b":path", target_of(entry)), *FIELDS],
        ]
        self._session = ngh2.Connection(ngh2.Role.CLIENT)
        self._session.initiate_connection({ngh2.Setting.ENABLE_PUSH: 0})
        self._session.set_local_window_size(_WINDOW)

    def room(self) -> int:
        return self._limit - len(self.live)

    def send(self, queries: dict[int, bytes]) -> None:
        session = self._session
        self.live.update(dict.fromkeys(queries, 0))  # so that all are sent again if the connection fails halfway
        try:
            for ticket, query in queries.items():
                stream = session.send_request([*self._fields, (b"content-length", b"%d" % len(query))])
                session.send_data(stream, body_of(query), end_stream=True)
                self._tickets[stream], self.live[ticket] = ticket, stream
        except ngh2.NGH2Error as error:
            raise _failure(error) from None

    def cancel(self, ticket: int) -> None:
        stream = self.live.pop(ticket)
        self._outcomes.pop(stream, None)
        if self._tickets.pop(stream, None):
            with contextlib.suppress(ngh2.NGH2Error):  # the connection has failed, and is about to be closed
                self._session.reset_stream(stream, ngh2.ErrorCode.CANCEL)

    def receive(self, data: bytes) -> list[Result]:
        try:
            self._session.receive_data(data)
            self._output += self._session.data_to_send()  # a stream with a bad response closes only when this resets it
        except ngh2.NGH2Error as error:
            raise _failure(error) from None
        results: list[Result] = []
        outcomes = self._outcomes
        for event in self._session.events():
            if type(event) is ngh2.DataReceived:
                if isinstance(body := outcomes.get(event.stream_id), bytes):
                    outcomes[event.stream_id] = body = body + event.data
                    if len(body) > MAX_BODY:
                        raise FramingError("its reply is too long")
            elif type(event) is ngh2.ResponseReceived:
                if event.stream_id in self._tickets:
                    status = int(event.headers[0][1])  # the library has checked that :status comes first
                    outcomes[event.stream_id] = b"" if 200 <= status < 300 else status
            elif type(event) is ngh2.StreamClosed:
                outcome = outcomes.pop(event.stream_id, None)
                if ticket := self._tickets.pop(event.stream_id, None):
                    del self.live[ticket]
                    results.append((ticket, self._loss(event) if outcome is None or event.error_code else outcome))
            else:
                self._take_other(event)
        return results

    def take_output(self) -> bytes:
        try:
            output, self._output = self._output + self._session.data_to_send(), b""
            if not (self.is_closing or self._session.can_send_request):  # its ids are used up, or it met a violation
                self.is_closing = True
            if self.live and not self._session.want_read:
                raise FramingError("it breaks the rules of HTTP/2")
        except ngh2.NGH2Error as error:
            raise _failure(error) from None
        return output

    def ping(self) -> bool:
        with contextlib.suppress(ngh2.NGH2Error):
            self._session.ping()
        return True

    def say_goodbye(self) -> None:
        with contextlib.suppress(ngh2.NGH2Error):
            self._session.terminate_connection()

    def _take_other(self, event: ngh2.Event) -> None:
        if isinstance(event, ngh2.SettingsReceived):
            self._limit = event.settings.get(
                ngh2.Setting.MAX_CONCURRENT_STREAMS, 2**31 if self.is_starting else self._limit
            )
            self.is_starting = False
        elif isinstance(event, ngh2.StreamReset):
            self._last_reset = event.stream_id
        elif isinstance(event, ngh2.GoAwayReceived):
            self.is_closing, self._last_served = True, event.last_stream_id

    def _loss(self, event: ngh2.StreamClosed) -> Lost:
        if event.error_code == ngh2.ErrorCode.PROTOCOL_ERROR and event.stream_id != self._last_reset:  # we reset it
            return Lost.MALFORMED
        return Lost.UNPROCESSED if 0 < self._last_served < event.stream_id else Lost.RESET


def _failure(error: ngh2.NGH2Error) -> FramingError:
    return FramingError(f"its HTTP/2 connection failed ({type(error).__name__})")
