"""The client for a running appliance's control socket. Each gRPC message wraps a value encoded with MessagePack.

gRPC is imported late, since it would be a fifth of the time of the commands that make no call.
"""

import contextlib
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import msgspec

from appliance.errors import OperatorError
from appliance.protocol.messages import SERVICE
from appliance.system.state_dir import advice_to_be_root, socket_address

if TYPE_CHECKING:
    from grpclib.client import Channel

CALL_SECONDS = 30  # how long a command waits for a call that builds nothing

_Report = TypeVar("_Report")


class NotRunningError(OperatorError):
    """No appliance listens on the state directory's control socket."""


class InterruptedCallError(OperatorError):
    """The builder stopped in the middle of a call, as it does during an upgrade."""


class UnknownCallError(OperatorError):
    """The appliance runs a version that does not have the method."""


async def call(state_dir: Path, method: str, request: object, report: type[_Report], seconds: float | None) -> _Report:
    """Call a method, and decode its response as the type `report`. `seconds` is the timeout, or None for no limit."""
    from google.protobuf.wrappers_pb2 import BytesValue
    from grpclib.client import UnaryUnaryMethod

    async with _connected(state_dir, seconds) as channel:
        stub = UnaryUnaryMethod(channel, f"{SERVICE}/{method}", BytesValue, BytesValue)
        response = await stub(BytesValue(value=msgspec.msgpack.encode(request)), timeout=seconds)
    return msgspec.msgpack.decode(response.value, type=report)


async def follow(
    state_dir: Path, method: str, request: object, report: type[_Report], take: Callable[[_Report], bool]
) -> None:
    """Call a streaming method, and pass each report to `take` until that returns False or the stream ends."""
    from google.protobuf.wrappers_pb2 import BytesValue
    from grpclib.client import UnaryStreamMethod

    async with _connected(state_dir, None) as channel:
        stub = UnaryStreamMethod(channel, f"{SERVICE}/{method}", BytesValue, BytesValue)
        async with stub.open() as stream:
            await stream.send_message(BytesValue(value=msgspec.msgpack.encode(request)), end=True)
            async for response in stream:
                if not take(msgspec.msgpack.decode(response.value, type=report)):
                    await stream.cancel()
                    return


@contextlib.asynccontextmanager
async def _connected(state_dir: Path, seconds: float | None) -> AsyncIterator["Channel"]:
    """Open a channel to the control socket, and turn failures while it is in use into OperatorErrors."""
    from grpclib.client import Channel
    from grpclib.const import Status
    from grpclib.exceptions import GRPCError, StreamTerminatedError

    from appliance.system.channels import opened

    try:
        with socket_address(state_dir, "control") as address:
            async with opened(Channel(path=address)) as channel:
                yield channel
    except (FileNotFoundError, ConnectionRefusedError):
        raise NotRunningError(f"shardns is not running with state directory {state_dir}{advice_to_be_root()}") from None
    except TimeoutError:
        raise OperatorError(f"shardns did not respond in {seconds} s") from None
    except (StreamTerminatedError, ConnectionResetError):
        raise InterruptedCallError("shardns's builder stopped before it responded") from None
    except BrokenPipeError:  # this is standard output's pipe; grpclib reports a broken connection as another error
        raise
    except OSError as error:
        raise OperatorError(f"cannot reach shardns in state directory {state_dir}: {error.strerror}") from None
    except GRPCError as error:
        # grpclib's server refuses an unknown method without a content type, and its client reports only that.
        if error.status is Status.UNIMPLEMENTED or error.message == "Missing content-type header":
            raise UnknownCallError("the running shardns is too old for this; run `shardns upgrade`") from None
        raise OperatorError(error.message or error.status.name) from None
