"""Network namespaces without names, which go when their last user does, and veth pairs between them."""

import contextlib
import ctypes
import os
import subprocess
from collections.abc import Iterator

_NEW_NETWORK = 0x40000000
_OWN = "/proc/thread-self/ns/net"


class Namespace:
    """Making one needs root, and raises PermissionError otherwise."""

    def __init__(self) -> None:
        with _returning():
            _check(ctypes.CDLL(None, use_errno=True).unshare(_NEW_NETWORK))
            self._descriptor = os.open(_OWN, os.O_RDONLY)
        self.path = f"/proc/{os.getpid()}/fd/{self._descriptor}"
        self.prefix = ["nsenter", f"--net={self.path}"]  # runs a command in it
        self.ip("link set lo up")

    def close(self) -> None:
        os.close(self._descriptor)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Move the calling thread into the namespace. The sockets, threads and processes that it makes stay there."""
        with _returning():
            _check(ctypes.CDLL(None, use_errno=True).setns(self._descriptor, _NEW_NETWORK))
            yield

    def run(self, *command: str, given: str = "") -> str:
        done = subprocess.run([*self.prefix, *command], input=given, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(f"{command} {given}: {done.stderr}")
        return done.stdout

    def ip(self, *commands: str) -> str:
        return self.run("ip", "-batch", "-", given="\n".join(commands))


def join(one: Namespace, other: Namespace, name: str, queues: int = 1, macs: tuple[str, str] | None = None) -> None:
    """Make a veth pair that is up, whose ends have the same name."""
    ends = [f"name {name} numrxqueues {queues} numtxqueues {queues}"] * 2
    ends = [f"{end} address {mac}" for end, mac in zip(ends, macs, strict=True)] if macs else ends
    one.ip(f"link add {ends[0]} type veth peer {ends[1]} netns {other.path}", f"link set {name} up")
    other.ip(f"link set {name} up")


@contextlib.contextmanager
def _returning() -> Iterator[None]:
    with open(_OWN, "rb") as before:  # noqa: PTH123
        try:
            yield
        finally:
            if os.fstat(before.fileno()).st_ino != os.stat(_OWN).st_ino:  # noqa: PTH116
                _check(ctypes.CDLL(None, use_errno=True).setns(before.fileno(), _NEW_NETWORK))


def _check(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
