"""Tests and adds addresses in an nftables set, over netlink."""

import contextlib
import errno

from appliance.firewall.netlink import CREATE, EXCLUSIVE, Message, Netlink
from appliance.system.netlink_attributes import attribute, nested, parse, split, text

_SUBSYSTEM = 10
_GET_SET, _NEW_ELEMENT, _GET_ELEMENT, _DELETE_ELEMENT, _GET_GENERATION = 10, 12, 13, 14, 16
_FAMILIES = {"inet": 1, "ip": 2, "netdev": 5, "bridge": 7, "ip6": 10}
# Attributes of a generation, of a set, of a list of elements, and of an element.
_GENERATION = 1
_TABLE, _NAME, _SET_FLAGS, _KEY_SIZE = 1, 2, 3, 5
_ELEMENTS = 3
_KEY, _FLAGS, _TIMEOUT, _EXPIRATION = 1, 3, 4, 5
_HAS_INTERVALS, _IS_MAP, _HAS_TIMEOUTS = 4, 8, 16
_INTERVAL_END, _CATCH_ALL = 1, 2
# Collected elements give up their room after an RCU grace period or two, and each refused attempt waits for one.
_ATTEMPTS_WHEN_FULL = 5


class NftablesSet:
    def __init__(self, netlink: Netlink, table: str, name: str, address_size: int) -> None:
        family, _, table_name = table.partition(" ")
        self._netlink, self._family, self._address_size = netlink, _FAMILIES[family], address_size
        self._names = text(_TABLE, table_name) + text(_NAME, name)
        self._flags = 0

    def inspect(self) -> None:
        """Read the set's flags. Raises OSError unless the set exists and holds addresses of the right family."""
        found = self._netlink.ask(Message(_SUBSYSTEM, _GET_SET, self._family, self._names))
        self._flags = int.from_bytes(found.get(_SET_FLAGS, b""))
        if int.from_bytes(found.get(_KEY_SIZE, b"")) != self._address_size or self._flags & _IS_MAP:
            raise OSError(errno.EINVAL, f"it is not a set of type ipv{4 if self._address_size == 4 else 6}_addr")

    def has(self, address: bytes) -> bool:
        return self._find(address) is not None

    def add(self, address: bytes, seconds: int) -> float:
        """Add an address for `seconds`, if the set has timeouts.

        An existing element that will stay long enough, such as one that the operator added, is left as it is. So is a
        wider range. Returns `seconds`, or the time that such a range has left if it expires too soon.
        """
        found = self._find(address)
        adding = self._message(_NEW_ELEMENT, address, seconds if self._flags & _HAS_TIMEOUTS else 0)
        if found is None:
            self._insert(adding)
        elif _EXPIRATION in found and (left := int.from_bytes(found[_EXPIRATION]) / 1000) < seconds - 1:
            if self._is_wider(found, address):
                return left
            # Before Linux 6.12, adding an element again keeps its old timeout, so it is deleted and added anew. The
            # first addition keeps the deletion from failing if the element has just expired.
            self._netlink.commit([adding, self._message(_DELETE_ELEMENT, address), adding])
        return seconds

    def _insert(self, adding: Message) -> None:
        """Add a new element. If an interval set is full, have its expired elements collected, and try again."""
        for attempt in range(_ATTEMPTS_WHEN_FULL):
            try:
                self._netlink.commit([adding])
            except OSError as error:
                is_collectable = self._flags & _HAS_INTERVALS and self._flags & _HAS_TIMEOUTS
                if error.errno != errno.ENFILE or not is_collectable or attempt == _ATTEMPTS_WHEN_FULL - 1:
                    raise
                if attempt == 0:
                    with contextlib.suppress(OSError):  # then the set stays full, which is the error to report
                        self._collect_expired()
            else:
                return

    def _collect_expired(self) -> None:
        """Make the kernel free an interval set's expired elements, with a transaction that changes nothing.

        Expired elements count towards a set's size until they are collected. Linux collects those of an interval set
        only when it commits a change of the set's elements (nft_rbtree_commit), and a full set refuses every addition
        before that. A catch-all element takes no room, so adding and deleting one is a change that can be committed.
        Recent kernels also skip the collection unless the tree was touched, so an end that exists is added again. Ends
        have no timeouts, and so a dump lists even those of expired intervals.
        """
        generation = self._netlink.ask(Message(_SUBSYSTEM, _GET_GENERATION, 0, b""))[_GENERATION]
        dumped = self._netlink.start_of_dump(Message(_SUBSYSTEM, _GET_ELEMENT, self._family, self._names))
        elements = (parse(data) for _, data in split(dumped.get(_ELEMENTS, b"")))
        ends = [_key(each) for each in elements if int.from_bytes(each.get(_FLAGS, b"")) & _INTERVAL_END]
        catch_all = nested(1, attribute(_FLAGS, _CATCH_ALL.to_bytes(4)))
        messages = [
            *(self._request(_NEW_ELEMENT, [_end(key)], CREATE) for key in ends[:1]),
            self._request(_NEW_ELEMENT, [catch_all], CREATE | EXCLUSIVE),  # never delete one of the operator's
            self._request(_DELETE_ELEMENT, [catch_all]),
        ]
        self._netlink.commit(messages, generation)

    def _is_wider(self, found: dict[int, bytes], address: bytes) -> bool:
        """Return whether the element that was found for an address also covers other addresses."""
        if _key(found) != address:
            return True
        after = self._after(address)
        following = self._find(after) if after else None
        return following is not None and _key(following) == address

    def _after(self, address: bytes) -> bytes | None:
        """Return the end of the range that has this address alone, or None if it is written without one."""
        if self._flags & _HAS_INTERVALS and address.strip(b"\xff"):
            return (int.from_bytes(address) + 1).to_bytes(len(address))
        return None

    def _find(self, address: bytes) -> dict[int, bytes] | None:
        """Return the attributes of the element that matches the address, or None if there is none."""
        try:
            found = self._netlink.ask(self._request(_GET_ELEMENT, [_element(address)]))
        except FileNotFoundError:
            return None
        return parse(parse(found[_ELEMENTS])[1])

    def _message(self, command: int, address: bytes, seconds: int = 0) -> Message:
        """Make a request about one address. In an interval set, it is written as a range of that address alone."""
        elements = [_element(address, attribute(_TIMEOUT, (1000 * seconds).to_bytes(8)) if seconds else b"")]
        if after := self._after(address):
            elements.append(_end(after))
        return self._request(command, elements, CREATE if command == _NEW_ELEMENT else 0)

    def _request(self, command: int, elements: list[bytes], flags: int = 0) -> Message:
        return Message(_SUBSYSTEM, command, self._family, self._names + nested(_ELEMENTS, *elements), flags)


def _element(address: bytes, more: bytes = b"") -> bytes:
    return nested(1, nested(_KEY, attribute(1, address)), more)


def _end(address: bytes) -> bytes:
    return _element(address, attribute(_FLAGS, _INTERVAL_END.to_bytes(4)))


def _key(element: dict[int, bytes]) -> bytes:
    return parse(element[_KEY])[1]
