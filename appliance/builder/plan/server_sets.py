"""The ids of the lists of upstreams, which shm/domain_rules.py describes."""

from collections.abc import Sequence

import msgspec
import xxhash

from appliance.builder.plan.special_names import is_private
from appliance.config.schema import Forward
from appliance.config.values import UpstreamUrl
from shm.domain_rules import GENERAL_ID, NO_SERVERS

Endpoint = tuple[str, str, int, str, str]


def endpoint_of(url: UpstreamUrl) -> Endpoint:
    return url.transport, url.host, url.port, url.path, url.name


def set_id(forward: Forward, urls: Sequence[UpstreamUrl]) -> int:
    endpoints = list(map(endpoint_of, urls))
    if not endpoints:
        return NO_SERVERS
    if endpoints == list(map(endpoint_of, forward.upstreams)):
        return GENERAL_ID
    return max(xxhash.xxh3_64_intdigest(msgspec.msgpack.encode(endpoints)), NO_SERVERS + 1)


def for_private_names(forward: Forward, urls: Sequence[UpstreamUrl]) -> list[UpstreamUrl]:
    """Return those of these general upstreams that may be asked for private names."""
    if forward.private_names == "auto":
        return list(filter(is_private, urls))
    return list(urls) if forward.private_names == "always" else []
