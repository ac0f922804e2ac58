"""Messages waiting for a stream, so that whoever has one need not wait to send it."""

import trio


class Outbox:
    def __init__(self) -> None:
        self._data = bytearray()
        self._filled = trio.Event()

    def put(self, message: bytes) -> None:
        self._data += len(message).to_bytes(2) + message
        self._filled.set()

    async def send_to(self, stream: trio.abc.SendStream) -> None:
        """Never ends."""
        while True:
            await self._filled.wait()
            data, self._data, self._filled = self._data, bytearray(), trio.Event()
            await stream.send_all(data)


def take_messages(received: bytearray) -> list[bytes]:
    """Take the whole messages, each after its 16-bit length, off the front."""
    messages, start = [], 0
    while len(received) >= (end := start + 2 + int.from_bytes(received[start : start + 2])):
        messages.append(bytes(received[start + 2 : end]))
        start = end
    del received[:start]
    return messages
