"""Reading and watching keys in etcd, over its gRPC API."""

import asyncio
import contextlib
import itertools
from collections.abc import Callable, Sequence

from google.protobuf.message import DecodeError
from grpclib.client import Channel, StreamStreamMethod, UnaryUnaryMethod
from grpclib.config import Configuration
from grpclib.exceptions import GRPCError, ProtocolError, StreamTerminatedError
from h2.exceptions import H2Error

from appliance.config.schema import Config, Etcd
from appliance.errors import OperatorError, describe_os_error
from appliance.store.etcd_pb2 import RangeRequest, RangeResponse, WatchRequest, WatchResponse

MAX_BYTES = 128 * 2**20  # under one prefix
_PAGE_KEYS = 1000
_PING_SECONDS = 10  # etcd hangs up on a client that pings more often than every 5 s
_RETRY_SECONDS = (0.05, 2.0)  # the first pause and the longest
_NEEDS_LEADER = {"hasleader": "true"}  # or a member cut off from its cluster would keep a silent watch open
_FAILURES = (OSError, GRPCError, ProtocolError, StreamTerminatedError, H2Error, DecodeError, UnicodeError)


class StoreError(OperatorError):
    """The store could not be read."""


class EtcdStore:
    """A target is one key, or with a final slash every key under it but `.meta`.

    Each read and each watch has a connection of its own: grpclib cannot close a channel under another of its users.
    """

    def __init__(self, settings: Etcd) -> None:
        self.settings = settings
        self.endpoint = settings.endpoints[0]  # the last that answered a read
        self.revision: int | None = None  # of the last read
        self.error: str | None = None  # of the last read

    async def read(self, targets: Sequence[str]) -> list[dict[str, bytes]]:
        """Each target's keys and values, all at one revision, from the first endpoint that answers."""
        causes = []
        for endpoint in dict.fromkeys([self.endpoint, *self.settings.endpoints]):
            try:
                async with Channel(endpoint.host, endpoint.port) as channel:
                    snapshot = await self._read(channel, targets)
            except _FAILURES as error:
                causes.append(f"etcd at {endpoint}: {self._describe(error)}")
            else:
                self.endpoint, self.error = endpoint, None
                return snapshot
        self.error = "; ".join(causes)
        raise StoreError(self.error)

    async def watch(self, targets: Sequence[str], wake: Callable[[], None]) -> None:
        """Call `wake` whenever a target may have changed, which includes each start and end of a watch. Never ends."""
        keepalive = Configuration(
            _keepalive_time=_PING_SECONDS,
            _keepalive_timeout=float(self.settings.timeout),
            _http2_max_pings_without_data=0,
            _http2_min_sent_ping_interval_without_data=_PING_SECONDS / 2,
        )
        clock, pause = asyncio.get_running_loop().time, _RETRY_SECONDS[0]
        for endpoint in itertools.cycle(self.settings.endpoints):
            began = clock()
            with contextlib.suppress(*_FAILURES):  # the read that follows reports what is wrong
                async with Channel(endpoint.host, endpoint.port, config=keepalive) as channel:
                    # A task for each attempt: grpclib ends a call by cancelling its task, and before Python 3.11.3
                    # a timeout in a task that was once cancelled is taken for another cancellation.
                    await asyncio.create_task(self._watch(channel, targets, wake))
            wake()
            pause = _RETRY_SECONDS[0] if clock() - began > _PING_SECONDS else min(2 * pause, _RETRY_SECONDS[1])
            await asyncio.sleep(pause)

    async def _read(self, channel: Channel, targets: Sequence[str]) -> list[dict[str, bytes]]:
        call = UnaryUnaryMethod(channel, "/etcdserverpb.KV/Range", RangeRequest, RangeResponse)
        revision, snapshot = 0, []
        for target in targets:
            (start, end), size, more = _key_range(target), 0, True
            values: dict[str, bytes] = {}
            while more:
                request = RangeRequest(key=start, range_end=end, limit=_PAGE_KEYS, revision=revision)
                page = await call(request, timeout=self.settings.timeout, metadata=_NEEDS_LEADER)
                revision, more = revision or page.header.revision, page.more
                for entry in page.entries:
                    key = entry.key.decode(errors="backslashreplace")
                    if ".meta" not in key[len(target) :].split("/"):
                        values[key] = entry.value
                    start = entry.key + b"\0"
                size += page.ByteSize()
                if size > MAX_BYTES:
                    raise StoreError(f"store:{target}: larger than the limit of {MAX_BYTES // 2**20} MiB")
            snapshot.append(values)
        self.revision = revision
        return snapshot

    async def _watch(self, channel: Channel, targets: Sequence[str], wake: Callable[[], None]) -> None:
        call = StreamStreamMethod(channel, "/etcdserverpb.Watch/Watch", WatchRequest, WatchResponse)
        async with asyncio.timeout(self.settings.timeout) as limit, call.open(metadata=_NEEDS_LEADER) as stream:
            for start, end in map(_key_range, targets):
                await stream.send_message(WatchRequest(create=WatchRequest.Create(key=start, range_end=end)))
            async for response in stream:
                limit.reschedule(None)
                if response.canceled:
                    raise ConnectionAbortedError
                wake()

    def _describe(self, error: Exception) -> str:
        if isinstance(error, TimeoutError):
            return f"no answer in {self.settings.timeout:g} s"
        if isinstance(error, GRPCError):
            return error.message or error.status.name
        if isinstance(error, StreamTerminatedError):
            return f"{error}; is this etcd's client port, without TLS?"
        return describe_os_error(error) if isinstance(error, OSError) else str(error)


def open_store(config: Config) -> EtcdStore | None:
    return EtcdStore(config.etcd) if config.etcd else None


def _key_range(target: str) -> tuple[bytes, bytes]:
    key = target.encode()
    return key, (key[:-1] + b"0" if target.endswith("/") else b"")  # "0" is the byte after "/"
