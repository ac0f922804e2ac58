"""Tests and adds addresses in an ipset of type hash:ip or hash:net, over netlink."""

import errno
import socket

from appliance.firewall.netlink import EXCLUSIVE, IN_NETWORK_ORDER, Message, Netlink
from appliance.system.netlink_attributes import attribute, nested, text

_SUBSYSTEM = 6
_ADD, _TEST, _HEADER = 9, 11, 12
_PROTOCOL, _NAME, _TYPE, _FAMILY, _DATA = 1, 2, 3, 5, 7  # attributes
_ADDRESS, _PREFIX_LENGTH, _TIMEOUT, _ENTRY_FLAGS = 1, 3, 6, 8
# With this, a test succeeds only if the entry that it finds is a `nomatch` entry.
_AS_NOMATCH = attribute(_ENTRY_FLAGS | IN_NETWORK_ORDER, (4).to_bytes(4))
_OLDEST_PROTOCOL = 6
_ABSENT_OR_EXISTS, _NO_TIMEOUTS, _FULL = 4103, 4107, 4352  # ipset's own error codes
_LONGEST_TIMEOUT = 2147483
_FAMILIES = {4: 2, 16: 10}


class IpSet:
    def __init__(self, netlink: Netlink, name: str, address_size: int) -> None:
        self._netlink, self._address_size = netlink, address_size
        self._names = attribute(_PROTOCOL, bytes([_OLDEST_PROTOCOL])) + text(_NAME, name)
        self._has_timeouts, self._has_networks = True, False

    def inspect(self) -> None:
        """Raise OSError unless the set exists and has the right type and address family."""
        found = self._netlink.ask(Message(_SUBSYSTEM, _HEADER, socket.AF_INET, self._names))
        self._has_timeouts, self._has_networks = True, found[_TYPE] == b"hash:net\0"
        if found[_FAMILY][0] != _FAMILIES[self._address_size] or found[_TYPE] not in (b"hash:ip\0", b"hash:net\0"):
            family = "inet" if self._address_size == 4 else "inet6"
            raise OSError(errno.EINVAL, f"it is not a hash:ip or hash:net of family {family}")

    def has(self, address: bytes) -> bool:
        """Return whether the set matches the address, or has a `nomatch` entry that keeps it out on purpose."""
        return self._test(address) or (self._has_networks and self._test(address, _AS_NOMATCH))

    def add(self, address: bytes, seconds: int) -> float | None:
        """Add an address for `seconds`, if the set has timeouts. Adding an address again replaces its timeout.

        Returns `seconds`, or None if a `nomatch` entry keeps the address out.
        """
        flags = 0
        if self._has_networks:
            is_matched = self._test(address)
            if self._has_exception_around(address) if is_matched else self._test(address, _AS_NOMATCH):
                return None
            flags = 0 if is_matched else EXCLUSIVE  # so that an exception that is added just now is not replaced
        timeout = attribute(_TIMEOUT | IN_NETWORK_ORDER, min(seconds, _LONGEST_TIMEOUT).to_bytes(4))
        try:
            self._send(_ADD, address, timeout if self._has_timeouts else b"", flags)
        except OSError as error:
            if error.errno == _FULL:
                raise OSError(errno.ENFILE, "it is full") from None
            if error.errno == _ABSENT_OR_EXISTS:
                return None
            if error.errno != _NO_TIMEOUTS:
                raise
            self._has_timeouts = False
            return self.add(address, seconds)
        return seconds

    def _has_exception_around(self, address: bytes) -> bool:
        """Return whether the narrowest network around an address that matches is a `nomatch` entry.

        The address's own entry hides such a network from a plain test, so each prefix length is tested. That is not
        needed if no entry covers the other address of its pair, which all those networks contain.
        """
        if not self.has(address[:-1] + bytes([address[-1] ^ 1])):
            return False
        for length in range(8 * len(address) - 1, 0, -1):
            prefix = attribute(_PREFIX_LENGTH, bytes([length]))
            if self._test(address, prefix + _AS_NOMATCH):
                return True
            if self._test(address, prefix):
                break
        return False

    def _test(self, address: bytes, more: bytes = b"") -> bool:
        try:
            self._send(_TEST, address, more)
        except OSError as error:
            if error.errno == _ABSENT_OR_EXISTS:
                return False
            raise
        return True

    def _send(self, command: int, address: bytes, more: bytes = b"", flags: int = 0) -> None:
        data = nested(
            _DATA, nested(_ADDRESS, attribute((1 if len(address) == 4 else 2) | IN_NETWORK_ORDER, address)), more
        )
        self._netlink.ask(Message(_SUBSYSTEM, command, socket.AF_INET, self._names + data, flags))
