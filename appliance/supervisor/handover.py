"""The state that a supervisor passes across exec to the new code in an upgrade.

Later releases must go on reading this format.
"""

import os
import signal
import socket
import sys

import msgspec

from appliance.config.load import Origin
from appliance.protocol.messages import HandedInterface
from appliance.supervisor.listeners import Group, Listeners

VERSION = 1
VARIABLE = "SHARDNS_HANDOVER"


class Handover(msgspec.Struct):
    """The supervisor's state. `lock`, `board` and the numbers in `groups`, `ports` and `private` are descriptors."""

    version: int
    origin: Origin
    upgrades: int
    lock: int
    board: int
    board_layout: int
    pids: list[int]  # the old children, which keep serving until the new ones are ready
    groups: list[tuple[Group, list[int]]]
    activated: bool
    ports: dict[str, int]
    private: dict[str, int]
    closed_drops: int
    xdp: list[HandedInterface] = msgspec.field(default_factory=list)
    urls: dict[str, str] = msgspec.field(default_factory=dict)

    def listeners(self) -> Listeners:
        """Rebuild the Listeners from the inherited descriptors."""

        def opened(descriptor: int) -> socket.socket:
            os.set_inheritable(descriptor, False)
            return socket.socket(fileno=descriptor)

        listeners = Listeners()
        listeners.groups = {group: list(map(opened, descriptors)) for group, descriptors in self.groups}
        listeners.ports = {name: opened(descriptor) for name, descriptor in self.ports.items()}
        listeners.private = {name: opened(descriptor) for name, descriptor in self.private.items()}
        listeners.activated, listeners.closed_drops, listeners.urls = self.activated, self.closed_drops, self.urls
        return listeners


def exec_new_code(
    origin: Origin, upgrades: int, lock: int, board: tuple[int, int], pids: list[int], listeners: Listeners
) -> None:
    """Replace this process with the code on disk, passing it a Handover. Raises OSError if the exec fails."""
    groups = [(group, [sock.fileno() for sock in sockets]) for group, sockets in listeners.groups.items()]
    ports, private = (
        {name: sock.fileno() for name, sock in each.items()} for each in (listeners.ports, listeners.private)
    )
    state = Handover(
        VERSION,
        origin,
        upgrades,
        lock,
        *board,
        pids,
        groups,
        listeners.activated,
        ports,
        private,
        listeners.closed_drops,
        listeners.xdp.hand_over() if listeners.xdp else [],
        listeners.urls,
    )
    with os.fdopen(os.memfd_create("handover"), "w+b") as file:
        file.write(msgspec.json.encode(state))
        file.seek(0)
        descriptors = [file.fileno(), lock, board[0], *(sock.fileno() for sock in listeners.all())]
        descriptors += [descriptor for each in state.xdp for descriptor in each.descriptors]
        # Signals stay blocked until the new code has installed its handlers.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            for descriptor in descriptors:
                os.set_inheritable(descriptor, True)
            command = [sys.executable, "-P", "-m", "appliance", *sys.argv[1:]]
            os.execve(sys.executable, command, os.environ | {VARIABLE: str(file.fileno())})
        finally:
            for descriptor in descriptors:
                os.set_inheritable(descriptor, False)
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def take_handover() -> Handover:
    """Read the Handover that the previous code left, from the descriptor that the environment names."""
    with os.fdopen(int(os.environ.pop(VARIABLE)), "rb") as file:
        handover = msgspec.json.decode(file.read(), type=Handover)
    for descriptor in (handover.lock, handover.board):
        os.set_inheritable(descriptor, False)
    return handover
