"""Calling a running appliance."""

from pathlib import Path
from typing import TypeVar

import msgspec
from google.protobuf.wrappers_pb2 import BytesValue
from grpclib.client import Channel, UnaryUnaryMethod
from grpclib.exceptions import GRPCError, StreamTerminatedError

from appliance.control.messages import SERVICE
from appliance.errors import OperatorError
from appliance.state_dir import control_address

_Report = TypeVar("_Report")


class NotRunningError(OperatorError):
    pass


async def call(state_dir: Path, method: str, request: object, report: type[_Report], patience: float | None) -> _Report:
    try:
        with control_address(state_dir) as address:
            async with Channel(path=address) as channel:
                stub = UnaryUnaryMethod(channel, f"{SERVICE}/{method}", BytesValue, BytesValue)
                response = await stub(BytesValue(value=msgspec.msgpack.encode(request)), timeout=patience)
    except (FileNotFoundError, ConnectionRefusedError):
        raise NotRunningError(f"shardns is not running with state directory {state_dir}") from None
    except TimeoutError:
        raise OperatorError(f"shardns did not respond in {patience} s") from None
    except (StreamTerminatedError, ConnectionError):
        raise OperatorError("shardns's builder stopped before it responded") from None
    except OSError as error:
        raise OperatorError(f"cannot reach shardns in state directory {state_dir}: {error.strerror}") from None
    except GRPCError as error:
        raise OperatorError(error.message or error.status.name) from None
    return msgspec.msgpack.decode(response.value, type=report)
