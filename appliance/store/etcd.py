"""Reading and watching keys in etcd, over its gRPC API."""

import asyncio
import logging
from collections.abc import Callable, Sequence

from google.protobuf.message import DecodeError
from grpclib.client import Channel, StreamStreamMethod, UnaryUnaryMethod
from grpclib.config import Configuration
from grpclib.exceptions import GRPCError, ProtocolError, StreamTerminatedError
from h2.exceptions import H2Error

from appliance.config.schema import Config, Etcd
from appliance.errors import OperatorError, describe_os_error
from appliance.store.etcd_pb2 import RangeRequest, RangeResponse, WatchRequest, WatchResponse

log = logging.getLogger(__name__)

MAX_BYTES = 128 * 2**20  # under one prefix
_PAGE_KEYS = 1000
_PING_SECONDS = 10  # etcd hangs up on a client that pings more often than every 5 s
_RETRY_SECONDS = (0.05, 2.0)  # the first pause and the longest
_NEEDS_LEADER = {"hasleader": "true"}  # or a member cut off from its cluster would keep a silent watch open
_FAILURES = (OSError, GRPCError, ProtocolError, StreamTerminatedError, H2Error, DecodeError)


class StoreError(OperatorError):
    """The store could not be read."""


class EtcdStore:
    """A target is one key, or with a final slash every key under it but `.meta`."""

    def __init__(self, settings: Etcd) -> None:
        self.settings = settings
        self.revision: int | None = None  # of the last read
        self.error: str | None = None  # of the last read
        self._number = 0
        self._channel: Channel | None = None

    @property
    def endpoint(self) -> str:
        return str(self.settings.endpoints[self._number])

    async def read(self, targets: Sequence[str]) -> list[dict[str, bytes]]:
        """Each target's keys and values, all at one revision. Tries every endpoint, and the current one twice."""
        causes = {}
        for _ in range(len(self.settings.endpoints) + (self._channel is not None)):
            endpoint, channel = self.endpoint, self._connect()
            try:
                snapshot = await self._read(channel, targets)
            except _FAILURES as error:
                causes[endpoint] = f"etcd at {endpoint}: {self._describe(error)}"
                self._abandon(channel)
            else:
                self.error = None
                return snapshot
        self.error = "; ".join(causes[endpoint] for endpoint in sorted(causes))
        raise StoreError(self.error)

    async def watch(self, targets: Sequence[str], wake: Callable[[], None]) -> None:
        """Call `wake` whenever a target may have changed, which includes every start and end of a watch. Never ends."""
        pause = _RETRY_SECONDS[0]
        while True:
            channel = self._connect()
            began = asyncio.get_running_loop().time()
            try:
                await self._watch(channel, targets, wake)
            except _FAILURES as error:
                log.debug("the watch ended: %s", self._describe(error))
            self._abandon(channel)
            wake()
            if asyncio.get_running_loop().time() - began > _PING_SECONDS:
                pause = _RETRY_SECONDS[0]
            await asyncio.sleep(pause)
            pause = min(2 * pause, _RETRY_SECONDS[1])

    def close(self) -> None:
        if self._channel is not None:
            self._abandon(self._channel)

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
                    raise ConnectionError(f"etcd cancelled it: {response.cancel_reason}")
                wake()

    def _connect(self) -> Channel:
        if self._channel is None:
            endpoint = self.settings.endpoints[self._number]
            keepalive = Configuration(
                _keepalive_time=_PING_SECONDS,
                _keepalive_timeout=float(self.settings.timeout),
                _http2_max_pings_without_data=0,
                _http2_min_sent_ping_interval_without_data=_PING_SECONDS / 2,
            )
            self._channel = Channel(endpoint.host, endpoint.port, config=keepalive)
        return self._channel

    def _abandon(self, channel: Channel) -> None:
        """Close a channel that failed, and move to the next endpoint unless another of its users has."""
        channel.close()
        if channel is self._channel:
            self._channel = None
            self._number = (self._number + 1) % len(self.settings.endpoints)

    def _describe(self, error: Exception) -> str:
        if isinstance(error, TimeoutError):
            return f"no answer in {self.settings.timeout:g} s"
        if isinstance(error, GRPCError):
            return error.message or error.status.name
        return describe_os_error(error) if isinstance(error, OSError) else str(error)


def open_store(config: Config) -> EtcdStore | None:
    return EtcdStore(config.etcd) if config.etcd else None


def _key_range(target: str) -> tuple[bytes, bytes]:
    key = target.encode()
    return key, (key[:-1] + b"0" if target.endswith("/") else b"")  # "0" is the byte after "/"
