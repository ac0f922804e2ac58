"""Whether the service's user, who is seldom the one that runs `check`, has access to a file."""

import contextlib
import os
import pwd
from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import astuple

from appliance.cli.check.finding import Finding
from appliance.config.schema import Config, Section, Server
from appliance.config.values import Location
from appliance.config.zone_files import find_zones, glob_folders
from appliance.errors import OperatorError
from appliance.sources.zones.includes import find_includes
from appliance.sources.zones.master_file import MAX_BYTES

_UNIT_FILES = [Path(folder, "systemd/system/shardns.service") for folder in ("/etc", "/usr/lib")]
_UNIT_STATE_DIR, _UNIT_USER, _NOBODY = Path("/var/lib/shardns"), "shardns", 65534
# systemd makes these for the service when it starts. Outside the service, only root can enter the private ones.
_UNIT_FOLDERS = ("/var/log/shardns", "/var/log/private/shardns", "/var/lib/private/shardns")
_FILES_SHOWN = 20


def service_user(server: Server) -> pwd.struct_passwd | None:
    """Return the user that the appliance runs as, or None if that is this process's or cannot be told.

    Without `server.user`, it is the owner of the state directory, or else the user of the installed unit.
    """
    if os.geteuid() != 0:
        return None
    with contextlib.suppress(KeyError, ValueError, OSError):
        if server.user:
            return pwd.getpwnam(server.user)
        if owner := server.state_dir.stat().st_uid:
            return next((each for each in pwd.getpwall() if each.pw_uid == owner), _made_up(owner))
    if not server.user and server.state_dir == _UNIT_STATE_DIR and any(map(Path.exists, _UNIT_FILES)):
        with contextlib.suppress(KeyError):
            return pwd.getpwnam(_UNIT_USER)
        return _made_up(_NOBODY)
    return None


def unreadable_findings(config: Config, own_file: str | None) -> Iterator[Finding]:
    """Find the files that the service has to read and cannot. Like `server_findings`, this changes the user."""
    if not (user := service_user(config.server)):
        return
    tls = {"tls.cert": config.tls.cert, "tls.key": config.tls.key} if config.tls else {}
    for key, path in tls.items():
        if path and _unreadable([path], user):
            yield Finding(f"{key}: user {user.pw_name} cannot read {path}", True)
    named = _files_in([each for each in astuple(config) if each not in (config.server, config.tls)])
    paths = _unreadable([*map(Path, filter(None, [own_file])), *named, *_zone_files(config)], user)
    for path in paths[:_FILES_SHOWN]:
        yield Finding(f"user {user.pw_name} cannot read {path}")
    if more := paths[_FILES_SHOWN:]:
        yield Finding(f"user {user.pw_name} cannot read {len(more):,} more files")


def is_provided_by_unit(path: Path) -> bool:
    """Whether the path is in one of the unit's own folders, where access cannot be judged from outside."""
    return any(map(Path(os.path.realpath(path)).is_relative_to, _UNIT_FOLDERS))


def _unreadable(paths: list[Path], user: pwd.struct_passwd) -> list[Path]:
    """Return those that exist and are closed to the user. A missing file is its source's error."""
    present = [path for path in dict.fromkeys(paths) if os.access(path, os.F_OK)]
    with _acting_as(user):
        closed = [path for path in present if not os.access(path, os.R_OK, effective_ids=True)]
    return [path for path in closed if not is_provided_by_unit(path)]


def _zone_files(config: Config) -> Iterator[Path]:
    """Yield the folders that globs list, the files that they find, and the files that any zone includes."""
    yield from glob_folders(config)
    with contextlib.suppress(OperatorError):  # the build reports it
        for file in _files_in([zone.file for zone in find_zones(config).zones]):
            yield from (file, *map(Path, find_includes(str(file), MAX_BYTES)))


def _files_in(value: object) -> Iterator[Path]:
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Location) and value.place == "file":
        yield Path(value.target)
    elif isinstance(value, Section | list):
        for each in astuple(value) if isinstance(value, Section) else value:
            yield from _files_in(each)


def _made_up(uid: int) -> pwd.struct_passwd:
    """A user as systemd makes one for the service."""
    return pwd.struct_passwd((_UNIT_USER, "", uid, uid, "", "/", ""))


def may(path: Path, mode: int, user: pwd.struct_passwd | None) -> bool:
    """Ask the kernel whether the user has this access, so that groups, ACLs and read-only mounts all count."""
    with _acting_as(user):
        return os.access(path, mode, effective_ids=True)


@contextlib.contextmanager
def _acting_as(user: pwd.struct_passwd | None) -> Iterator[None]:
    with contextlib.ExitStack() as undo:
        if user:
            groups, gid = os.getgroups(), os.getegid()
            os.initgroups(user.pw_name, user.pw_gid)
            undo.callback(os.setgroups, groups)
            os.setegid(user.pw_gid)
            undo.callback(os.setegid, gid)
            os.seteuid(user.pw_uid)
            undo.callback(os.seteuid, 0)
        yield
