"""The internal gRPC service that commands call on the control socket. It carries MessagePack in a BytesValue."""

import contextlib
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator, Mapping

import msgspec
from google.protobuf.wrappers_pb2 import BytesValue
from grpclib.const import Cardinality, Handler, Status
from grpclib.exceptions import GRPCError
from grpclib.server import Stream

from appliance.errors import OperatorError
from appliance.protocol.messages import SERVICE

Method = Callable[[bytes], Awaitable[object]]
StreamMethod = Callable[[bytes], AsyncGenerator[object]]


class ControlService:
    def __init__(self, methods: Mapping[str, Method], streams: Mapping[str, StreamMethod]) -> None:
        self._methods, self._streams = methods, streams

    def __mapping__(self) -> dict[str, Handler]:
        calls = {name: _handler(method) for name, method in self._methods.items()}
        calls |= {name: _stream_handler(method) for name, method in self._streams.items()}
        return {f"{SERVICE}/{name}": handler for name, handler in calls.items()}


@contextlib.contextmanager
def _refusals() -> Iterator[None]:
    try:
        yield
    except OperatorError as error:
        raise GRPCError(Status.FAILED_PRECONDITION, str(error)) from None


def _handler(method: Method) -> Handler:
    async def handle(stream: Stream[BytesValue, BytesValue]) -> None:
        request = await stream.recv_message()
        with _refusals():
            report = await method(request.value if request else b"")
        await stream.send_message(BytesValue(value=msgspec.msgpack.encode(report)))

    return Handler(handle, Cardinality.UNARY_UNARY, BytesValue, BytesValue)


def _stream_handler(method: StreamMethod) -> Handler:
    async def handle(stream: Stream[BytesValue, BytesValue]) -> None:
        request = await stream.recv_message()
        async with contextlib.aclosing(method(request.value if request else b"")) as reports:
            with _refusals():
                async for report in reports:
                    await stream.send_message(BytesValue(value=msgspec.msgpack.encode(report)))

    return Handler(handle, Cardinality.UNARY_STREAM, BytesValue, BytesValue)
