"""The pauses that `shardns blocking pause` keeps in the store: a JSON value for all clients, or for a group."""

from datetime import UTC, datetime
from urllib.parse import quote

import msgspec

LATEST = 253402300799  # the last second of the year 9999


class StoredPause(msgspec.Struct, frozen=True):
    until: float  # in Unix seconds
    group: str = ""  # empty for all clients


def pause_key(prefix: str, group: str) -> str:
    return f"{prefix}group/{quote(group, safe='')}" if group else f"{prefix}all"


def decode_pause(value: bytes) -> StoredPause:
    try:
        pause = msgspec.json.decode(value, type=StoredPause)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"not a pause: {error}") from None
    if not 0 <= pause.until <= LATEST:
        raise ValueError("not a pause: `until` is not a time in Unix seconds")
    return pause


def time_text(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
