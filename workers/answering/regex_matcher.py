"""Runs the lists' regex rules on RE2, whose time is linear in the length of the name for any expression."""

import contextlib
import ipaddress
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from msgspec.structs import replace

from shm.blocklist.rules import Kind, RegexRule, rewrite_strength
from workers.addresses import client_text

DEPENDS_ON_CLIENT = 14  # in place of a rank; workers/answering/regex_filter.pyx repeats it

_SET_SIZE = 500  # regex rules compiled together; the GIL is held meanwhile
_SET_TEXT = 2**18  # characters in one set; RE2 gives up, noisily, on a set of a million parts
_SET_MEMORY = 64 * 2**20  # only a cap: RE2's cache of states grows as names need it


def re2_options(max_memory: int = _SET_MEMORY) -> Any:
    import re2  # imported here, so that a worker without regex rules does not load it

    options = re2.Options()
    options.encoding = re2.Options.Encoding.LATIN1  # a name is bytes
    options.case_sensitive = options.log_errors = False
    options.dot_nl = options.never_capture = True
    options.max_mem = max_memory
    return options


class RegexSet:
    """One list's regex rules, compiled."""

    def __init__(self, regex_rules: Sequence[RegexRule]) -> None:
        self.regex_rules = regex_rules
        self._inverted = {number for number, each in enumerate(regex_rules) if each.is_inverted}
        self._sets: list[tuple[int, Any]] = []  # the number of each set's first rule, and the RE2 set
        for start in range(0, len(regex_rules), _SET_SIZE):
            self._compile(start, [regex_rule.regex.encode() for regex_rule in regex_rules[start : start + _SET_SIZE]])

    def matching(self, name: bytes) -> list[int]:
        """Return the numbers of the rules that match the name, in ascending order."""
        found = {start + number for start, compiled in self._sets for number in compiled.Match(name) or ()}
        return sorted(found ^ self._inverted)

    def _compile(self, start: int, regexes: list[bytes]) -> None:
        """Compile the expressions as one set, or split them in half repeatedly if they are too large for one.

        The builder has checked that each expression fits in a set by itself.
        """
        import re2

        if sum(map(len, regexes)) <= _SET_TEXT:
            compiled = re2.Set.SearchSet(re2_options())
            for regex in regexes:
                compiled.Add(regex)
            try:
                compiled.Compile()
            except re2.error:
                if len(regexes) == 1:
                    raise
            else:
                self._sets.append((start, compiled))
                return
        half = len(regexes) // 2
        self._compile(start, regexes[:half])
        self._compile(start + half, regexes[half:])


NO_REGEXES = RegexSet([])


def compile_by_purpose(regex_rules: Sequence[RegexRule]) -> list[RegexSet]:
    """Return a list's rules for names, its rewrites, and its rules for addresses."""
    names = [each for each in regex_rules if each.for_names and not each.kind & Kind.REWRITES]
    rewrites = [each for each in regex_rules if each.kind & Kind.REWRITES]
    addresses = [each for each in regex_rules if each.for_addresses]
    return [RegexSet(each) if each else NO_REGEXES for each in (names, rewrites, addresses)]


class Best(NamedTuple):
    """The winning regex rule."""

    rank: int  # -1 for none
    list_number: int
    regex_number: int
    is_on_allow_list: bool  # any of the rules that apply is


class Matcher:
    """The regex rules of all lists. Each item of `lists` is a list's RegexSet and whether it is an allow list.

    Each of the `list_sets` has the numbers of the lists that apply to some clients. `groups` has the groups' names.
    """

    def __init__(
        self, lists: Sequence[tuple[RegexSet, bool]], list_sets: Sequence[Sequence[int]], groups: Sequence[str]
    ) -> None:
        self.lists, self.list_sets, self._groups, self.inputs = lists, list_sets, groups, (lists, list_sets, groups)
        self._cancelling: dict[RegexRule, set[int]] = {}  # the numbers of the lists that have a $badfilter for a rule
        for number, (compiled, _) in enumerate(lists):
            for regex_rule in (each for each in compiled.regex_rules if each.kind & Kind.CANCELS):
                self._cancelling.setdefault(_identity(regex_rule), set()).add(number)
        self._known = {name.casefold() for name in groups}
        self._ranks = [
            [self._rank(each, number) for each in compiled.regex_rules] for number, (compiled, _) in enumerate(lists)
        ]

    def literals(self) -> dict[bytes, int]:
        """Return each literal with the highest rank among the rules that have it."""
        found: dict[bytes, int] = {}
        for (compiled, _), ranks in zip(self.lists, self._ranks, strict=True):
            for regex_rule, rank in zip(compiled.regex_rules, ranks, strict=True):
                if rank > found.get(regex_rule.literal, -1):
                    found[regex_rule.literal] = rank
        return found

    def top_ranks(self, shortest: int) -> Iterator[tuple[int, int]]:
        """Yield each list set's highest rank, and that of its rules whose literal has fewer than `shortest` bytes."""
        of_all, unfiltered = [max(ranks, default=-1) for ranks in self._ranks], []
        for (compiled, _), ranks in zip(self.lists, self._ranks, strict=True):
            rules = zip(compiled.regex_rules, ranks, strict=True)
            unfiltered.append(max((rank for each, rank in rules if len(each.literal) < shortest), default=-1))
        for numbers in self.list_sets:
            yield max((of_all[at] for at in numbers), default=-1), max((unfiltered[at] for at in numbers), default=-1)

    def best(self, list_set: int, name: bytes, qtype: int, client: bytes | None, group: int) -> Best:
        """Without a client, the rank is DEPENDS_ON_CLIENT if a rule for some clients matches."""
        best, order, numbers, is_on_allow_list = (-1, 0, 0), (-1, 0, False), self.list_sets[list_set], False
        for list_number in numbers:
            compiled, allows = self.lists[list_number]
            for number in compiled.matching(name):
                rank, regex_rule = self._ranks[list_number][number], compiled.regex_rules[number]
                if rank < 0 or not _applies(regex_rule, name, qtype) or self._is_cancelled(regex_rule, numbers):
                    continue
                if regex_rule.clients or regex_rule.other_clients:
                    if client is None:
                        return Best(DEPENDS_ON_CLIENT, 0, 0, False)
                    if not _is_for_client(regex_rule, client, self._groups[group]):
                        continue
                is_on_allow_list |= allows
                strength = rewrite_strength(regex_rule.policy, qtype) if regex_rule.kind & Kind.REWRITES else 0
                if (own := (rank, strength, bool(regex_rule.clients))) > order:
                    best, order = (rank, list_number, number), own
        return Best(*best, is_on_allow_list)

    def _rank(self, regex_rule: RegexRule, list_number: int) -> int:
        """A rule that spares an unknown group is not applied, since it would hit the very clients that it spares."""
        if self._is_cancelled(regex_rule, [list_number]) or unknown_groups(regex_rule.other_clients, self._known):
            return -1
        return regex_rule.kind >> 2 & 3 | self.lists[list_number][1]

    def _is_cancelled(self, regex_rule: RegexRule, lists: Sequence[int]) -> bool:
        return bool(self._cancelling) and not self._cancelling.get(_identity(regex_rule), set()).isdisjoint(lists)


def _identity(regex_rule: RegexRule) -> RegexRule:
    """Return the rule in the form in which it equals the $badfilter rule that cancels it."""
    return replace(regex_rule, text="", policy=b"", kind=regex_rule.kind & ~Kind.CANCELS)


def _applies(regex_rule: RegexRule, name: bytes, qtype: int) -> bool:
    if qtype in regex_rule.other_types or (regex_rule.types and qtype not in regex_rule.types):
        return False
    return not any(f".{name.decode('latin-1')}".endswith(f".{domain}") for domain in regex_rule.spared)


def _is_for_client(regex_rule: RegexRule, client: bytes, group: str) -> bool:
    address = ipaddress.ip_address(client_text(client))

    def is_named(by: tuple[str, ...]) -> bool:
        return group.casefold() in by or any(address in network for network in _networks(by))

    return (not regex_rule.clients or is_named(regex_rule.clients)) and not is_named(regex_rule.other_clients)


def unknown_groups(clients: tuple[str, ...], known: Collection[str]) -> list[str]:
    """Return those of a rule's clients that are neither networks nor among these names."""
    networks = set(map(str, _networks(clients))) if clients else ()
    return [name for name in clients if name not in networks and name not in known]


@lru_cache(4096)
def _networks(clients: tuple[str, ...]) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
    """Return those of a rule's clients that are networks. The others are the names of groups."""
    networks = []
    for text in clients:
        with contextlib.suppress(ValueError):
            networks.append(ipaddress.ip_network(text))
    return networks
