"""What `check` finds when it holds the settings against this machine: its users, paths, resolver and interfaces."""

import contextlib
import os
import pwd
import re
from collections.abc import Iterator
from pathlib import Path

from appliance.cli.check.file_access import is_provided_by_unit, may, service_user
from appliance.cli.check.finding import Finding
from appliance.config.schema import Config
from appliance.errors import OperatorError
from appliance.protocol.client import call
from appliance.protocol.messages import StatusReport
from appliance.recorder.query_log import OWN_DESCRIPTORS

_STATUS_SECONDS = 5
_DESCRIPTOR_PATHS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/")  # these differ for `serve`


def server_findings(config: Config) -> Iterator[Finding]:
    """Judge the user and the paths on this machine. This changes the user for a moment, so no thread may be busy."""
    server, tap = config.server, config.dnstap.to if config.dnstap else None
    files = {
        "server.query_log": server.query_log,
        "dnstap.to": Path(tap.address) if tap and tap.kind == "file" else None,
    }
    nearest = next(path for path in (server.state_dir, *server.state_dir.parents) if os.path.lexists(path))
    if not nearest.is_dir():
        yield Finding(f"server.state_dir: {nearest} is not a directory", True)
    try:
        user = pwd.getpwnam(server.user) if server.user else None
    except (KeyError, ValueError):
        yield Finding(f"server.user: there is no user {server.user}", True)
        return
    if user and user.pw_uid == os.geteuid():
        user = None
    if user and os.geteuid() == 0 and not may(Path(os.__file__), os.R_OK, user):
        yield Finding(f"server.user: {user.pw_name} cannot read Python in {Path(os.__file__).parent}, so it would fail")
    if user and os.geteuid() != 0:
        unjudged = "".join(f", or check that it can write {path}" for path in files.values() if path)
        yield Finding(f"server.user: only root can become {user.pw_name}{unjudged}")
        return
    owner = None if server.user else service_user(server)
    for key, path in files.items():
        if path and not (key == "server.query_log" and str(path) in OWN_DESCRIPTORS):
            yield from _sink_findings(key, path, server.state_dir, user, owner)
    if tap and tap.kind == "unix":
        with contextlib.suppress(OSError):
            if not Path(tap.address).is_socket():
                yield Finding(f"dnstap.to: there is no socket at {tap.address}; start the collector")
            elif not may(Path(tap.address), os.W_OK, user or owner):
                yield Finding(f"dnstap.to: {_who(user or owner)} cannot write to the socket {tap.address}")


def _who(user: pwd.struct_passwd | None) -> str:
    return f"user {user.pw_name}" if user else "this user"


def _sink_findings(
    key: str, path: Path, state_dir: Path, user: pwd.struct_passwd | None, owner: pwd.struct_passwd | None
) -> Iterator[Finding]:
    """`owner` is who seems to run the service when no user is configured. That is a guess, so it gives no error."""
    try:
        if str(path).startswith(_DESCRIPTOR_PATHS):
            yield Finding(f"{key}: {path} is a descriptor, which the service cannot open under systemd; name a file")
        elif cause := _why_unwritable(path, state_dir, user):
            yield Finding(f"{key}: {_who(user)} cannot write {path}: {cause}", True)
        elif owner and not is_provided_by_unit(path) and (cause := _why_unwritable(path, state_dir, owner)):
            yield Finding(f"{key}: {_who(owner)} cannot write {path}: {cause}")
    except OSError as error:
        yield Finding(f"{key}: cannot tell whether {_who(user)} can write it: {error.strerror}")


def _why_unwritable(log: Path, state_dir: Path, user: pwd.struct_passwd | None) -> str | None:
    log, state_dir = Path(os.path.realpath(log)), Path(os.path.realpath(state_dir))
    if os.access(log, os.F_OK):
        if log.is_dir():
            return "it is a directory"
        if user and log.parent == state_dir and log.stat().st_uid == user.pw_uid:
            return None  # the directory may still be closed to the user, but `serve` hands it over
        return None if may(log, os.W_OK, user) else "it is not writable"
    if log.parent == state_dir or (not user and log.parent in state_dir.parents and not log.parent.exists()):
        return None  # `serve` makes this directory
    if not log.parent.is_dir():
        return f"there is no directory {log.parent}"
    return None if may(log.parent, os.W_OK | os.X_OK, user) else f"the directory {log.parent} is not writable"


def forward_findings(config: Config, resolv_conf: Path = Path("/etc/resolv.conf")) -> Iterator[Finding]:
    """Find upstreams whose names the system's resolver would ask this very appliance for."""
    named = [url for urls, _ in config.upstream_lists() for url in urls if url.is_named]
    if not named or config.forward.bootstrap:
        return
    with contextlib.suppress(OSError, ValueError):
        servers = re.findall(r"^nameserver\s+([^\s#;]+)", resolv_conf.read_text(), re.MULTILINE) or ["127.0.0.1"]
        if all(any(each.receives(server, 53) for each in config.server.listen if each.has_udp) for server in servers):
            yield Finding(
                f"{resolv_conf} names only this appliance, which cannot look up its own upstream"
                f" {named[0].host}; set forward.bootstrap"
            )


async def xdp_findings(config: Config) -> list[Finding]:
    """Find the interfaces that would be served by sockets.

    A running appliance knows best, since this command may have other privileges than it has.
    """
    if not config.xdp.interfaces:
        return []
    from appliance.xdp.trial import obstacles

    try:
        running = (await call(config.server.state_dir, "Status", None, StatusReport, _STATUS_SECONDS)).xdp
    except OperatorError:
        running = []
    causes = {each.interface: each.error for each in running if each.error}
    causes = obstacles(config.xdp, {each.interface for each in running if each.queues}) | causes
    named = (name for name in config.xdp.interfaces if name in causes)
    return [Finding(f"xdp.interfaces: {name} is served by sockets, since {causes[name]}") for name in named]
