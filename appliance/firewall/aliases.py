"""Which names lead to which, and the addresses at their ends. Times are those of time.monotonic."""

from collections import OrderedDict
from collections.abc import Iterator

MAX_NAMES = 200_000  # of aliases, and of names with addresses; the least recently seen go first
_MAX_ADDRESSES = 256  # remembered for one name


class Aliases:
    """A name has one target. Nothing sweeps: what has expired goes when it is next met, or when room is needed."""

    def __init__(self, capacity: int = MAX_NAMES) -> None:
        self._capacity = capacity
        self._targets: OrderedDict[bytes, tuple[bytes, float]] = OrderedDict()
        self._leading_to: dict[bytes, set[bytes]] = {}
        self._addresses: OrderedDict[bytes, dict[bytes, float]] = OrderedDict()

    def learn_alias(self, alias: bytes, target: bytes, until: float, now: float) -> bool:
        """Whether it is news."""
        known = self._targets.get(alias)
        same = known is not None and known[0] == target
        if known and same:
            until = max(until, known[1])
        self._forget(alias)
        self._targets[alias] = target, until
        self._leading_to.setdefault(target, set()).add(alias)
        if len(self._targets) > self._capacity:
            self._forget(next(iter(self._targets)))
        return not (known and same and known[1] > now)

    def learn_address(self, name: bytes, address: bytes, until: float) -> None:
        addresses = self._addresses[name] = self._addresses.pop(name, {})
        addresses[address] = max(until, addresses.pop(address, 0))
        if len(addresses) > _MAX_ADDRESSES:
            del addresses[next(iter(addresses))]
        if len(self._addresses) > self._capacity:
            self._addresses.popitem(last=False)

    def names_for(self, name: bytes, now: float) -> Iterator[bytes]:
        """The name, and every alias that leads to it."""
        seen, waiting = {name}, [name]
        while waiting:
            yield (name := waiting.pop())
            for alias in self._leading_to.get(name, set()) - seen:
                if self._targets[alias][1] <= now:
                    self._forget(alias)
                else:
                    seen.add(alias)
                    waiting.append(alias)

    def ends_of(self, name: bytes, now: float) -> Iterator[bytes]:
        """The name, and those that it leads to."""
        seen = set()
        while name not in seen:
            seen.add(name)
            yield name
            if (known := self._targets.get(name)) and known[1] > now:
                name = known[0]

    def addresses_of(self, name: bytes) -> dict[bytes, float]:
        return self._addresses.get(name, {})

    def names_with_addresses(self) -> list[bytes]:
        return list(self._addresses)

    def _forget(self, alias: bytes) -> None:
        if known := self._targets.pop(alias, None):
            self._leading_to[known[0]].discard(alias)
            if not self._leading_to[known[0]]:
                del self._leading_to[known[0]]
