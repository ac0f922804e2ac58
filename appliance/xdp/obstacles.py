"""Why XDP cannot be had on an interface, in words that say what to do."""

import contextlib
import errno
import resource
from collections.abc import Iterator

from appliance.errors import OperatorError
from appliance.system import privileges
from appliance.xdp.links import Link, read_link
from shm.xdp.queue import LOCKED_BYTES

# The largest reply over UDP, 1232 bytes, with its IPv6 and UDP headers. We do not fragment, whereas the kernel does.
MIN_MTU = 1280

ANOTHER_PROGRAM = "another XDP program is attached to it"
NO_NATIVE_MODE = 'its driver cannot run XDP natively; set xdp.mode to "auto" or "generic"'

_NOT_STACKED = ("", "veth", "tun")
_UNIT_ADVICE = "under systemd, install the drop-in xdp.conf and restart"
_NEEDED = {"CAP_BPF": privileges.BPF, "CAP_NET_ADMIN": privileges.NET_ADMIN, "CAP_NET_RAW": privileges.NET_RAW}
_ADVICE = {
    errno.EPERM: f"a container or a system call filter may forbid it; {_UNIT_ADVICE}",
    errno.EACCES: "before Linux 6.6, the verifier may need CAP_PERFMON too",
    errno.EAFNOSUPPORT: f"the kernel lacks this kind of socket, or the service may not use it; {_UNIT_ADVICE}",
    errno.EBUSY: "another program has an AF_XDP socket on it",
}


def require_capabilities() -> None:
    lacking = [name for name, capability in _NEEDED.items() if not privileges.has(capability)]
    if privileges.has(privileges.SYS_ADMIN):
        lacking = [name for name in lacking if name != "CAP_BPF"]
    if lacking:
        advice = f"{_UNIT_ADVICE}; with server.user, restart with [xdp] in the file"
        raise OperatorError(f"shardns lacks {', '.join(lacking)}; {advice}")


def find_link(name: str) -> Link | None:
    with explained("read the interface"):
        return read_link(name)


def require_usable(link: Link | None) -> Link:
    """Return the interface, or raise OperatorError if it is of no use as it is."""
    if not link:
        raise OperatorError("there is no such interface")
    if not link.is_ethernet:
        raise OperatorError("it is not an Ethernet interface")
    if link.kind in ("bond", "team"):  # its members would run the program, and their frames cannot reach its sockets
        raise OperatorError(f"it is a {link.kind}; name its members instead")
    if link.has_vlans and link.kind not in _NOT_STACKED:
        raise OperatorError(f"a {link.kind} hides its VLANs' tags from XDP; name the card below it instead")
    if link.tag_offloads:
        features = " ".join(f"{each} off" for each in link.tag_offloads)
        raise OperatorError(f"it hides its VLANs' tags from XDP; run `ethtool -K {link.name} {features}`")
    if (mtu := link.least_mtu) < MIN_MTU:
        raise OperatorError(f"its MTU, or that of a VLAN on it, is {mtu}, and the largest reply needs {MIN_MTU}")
    if not link.is_up:  # a driver may work without copying only if it is running when the sockets are bound
        raise OperatorError("it is down")
    return link


def require_vacant(link: Link) -> None:
    if link.has_program:
        raise OperatorError(ANOTHER_PROGRAM)


def too_little_locked_memory(queues: int) -> OperatorError:
    limit = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0]
    return OperatorError(
        f"its queues need {queues * LOCKED_BYTES // 1024:,} KiB of locked memory, and the limit for all of this user's"
        f" is {limit // 1024:,} KiB; raise it, or give shardns CAP_IPC_LOCK"
    )


@contextlib.contextmanager
def explained(action: str) -> Iterator[None]:
    """Turn an OSError into an OperatorError."""
    try:
        yield
    except OSError as error:
        advice = _ADVICE.get(error.errno or 0)
        raise OperatorError(f"cannot {action}: {error.strerror or error}{f'; {advice}' if advice else ''}") from None
