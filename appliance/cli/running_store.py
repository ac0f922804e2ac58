"""Which store the running appliance has, and whether it reads what a command has written."""

from pathlib import Path

from appliance.config.schema import Config, Etcd
from appliance.protocol.client import InterruptedCallError, UnknownCallError, call
from appliance.protocol.messages import StatusReport
from appliance.protocol.running_config import RunningConfig
from appliance.store.back_end import open_store
from appliance.store.interface import StoreError, covers, read_one
from appliance.store.layout import layout_of
from appliance.system.state_dir import store_path

Running = RunningConfig | StatusReport  # an appliance that is too old to give its configuration gives its status


async def ask_appliance(state_dir: Path, seconds: float | None) -> Running:
    for _ in range(2):  # a call is interrupted when the builder is replaced, or when an older one refuses it early
        try:
            return await call(state_dir, "Config", None, RunningConfig, seconds)
        except InterruptedCallError:
            continue
        except UnknownCallError:
            break
    return await call(state_dir, "Status", None, StatusReport, seconds)


def store_name(config: Config) -> str:
    if config.etcd:
        return f"etcd at {config.etcd.endpoints[0]} (prefix {config.etcd.prefix})"
    return str(store_path(config.server.state_dir))


async def why_unread(running: Running, own: Config, key: str, revision: int) -> str | None:
    """Return why the appliance will not see a change to the store of the configuration `own`, or None if it will."""
    if isinstance(running, StatusReport):
        return _why_unread_by_older(running, own)
    theirs = running.config(own.server.state_dir)
    if await _is_same_store(own, theirs, key, revision):
        if any(covers(target, key) for target in running.targets):
            return None
        if layout_of(own) == layout_of(theirs) or not key.startswith(layout_of(own)):
            return f"no source of the running appliance names store:{key}"
    return f"the running appliance uses {store_name(theirs)}"


def _why_unread_by_older(status: StatusReport, own: Config) -> str | None:
    """A status names one endpoint, and shows the prefix only in the labels of the commands' sources that have data."""
    if not status.etcd:
        return f"the running appliance uses {store_path(own.server.state_dir)}" if own.etcd else None
    if not own.etcd or status.etcd.endpoint not in own.etcd.endpoints:
        return f"the running appliance uses etcd at {status.etcd.endpoint}"
    layout = layout_of(own)
    endings = tuple(prefix.removeprefix(own.etcd.prefix[:-1]) for prefix in layout)
    targets = [each.source.removeprefix("store:") for each in status.sources if each.source.startswith("store:")]
    if (seen := [target for target in targets if target.endswith(endings)]) and not set(seen) & set(layout):
        return f"the running appliance uses another prefix, as in {seen[0]}"
    return None


async def _is_same_store(own: Config, theirs: Config, key: str, revision: int) -> bool:
    if not own.etcd or not theirs.etcd:
        return not own.etcd and not theirs.etcd
    if _members(own.etcd) & _members(theirs.etcd):
        return True
    # Other endpoints may be other members of the same cluster, in which case they have the same change.
    stores = open_store(own), open_store(theirs)
    try:
        first, second = [[(await read_one(each, key, at))[1:] for at in (revision - 1, revision)] for each in stores]
    except StoreError:
        return False
    return first == second


def _members(etcd: Etcd) -> set[tuple[str, int]]:
    return {(endpoint.host, endpoint.port) for endpoint in etcd.endpoints}
