"""The collector to which every format's parser adds its rules."""

from typing import Literal

from msgspec.structs import replace

from appliance.sources.domain_names import parse_address, parse_name, parse_owner
from appliance.sources.lists.networks import Network
from appliance.sources.lists.regexes import check_regex
from appliance.sources.text import MAX_SAMPLES, Skip, SourceError
from shm.blocklist.rules import Kind, Mode, RegexRule, Rule, encode_policy
from shm.blocklist.writer import BlockIndexWriter
from shm.primitives.wire_names import name_text

Match = Literal["auto", "exact", "subdomains"]

MAX_REGEXES = 100_000
# The limit on the total RE2 program size of a list, since every worker compiles its regexes. A typical regex has a size
# of 30.
MAX_REGEXES_SIZE = 8_000_000
OWN_NAME = "names the machine itself"

_REACHES = {"exact": Kind.SELF, "subdomains": Kind.SUBTREE}
_BOILERPLATE = frozenset(
    parse_name(name)
    for name in (
        *("localhost.localdomain", "localdomain", "local", "broadcasthost"),
        *("localhost4", "localhost4.localdomain4", "localhost6", "localhost6.localdomain6"),
        *("ip6-localhost", "ip6-loopback", "ip6-localnet", "ip6-mcastprefix"),
        *("ip6-allnodes", "ip6-allrouters", "ip6-allhosts"),
    )
)
_LOCALHOST = parse_name("localhost")


class Rules:
    """Collects one list's rules: names go into the index, and regex rules and globs into `regex_rules`.

    For a line that it cannot use, a parser raises ValueError with the reason, and its caller passes that to `skip`.
    """

    def __init__(self, index: BlockIndexWriter, match: Match, is_for_sets: bool = False) -> None:
        """`is_for_sets` says that the list has the domains of a firewall set."""
        self.index, self.is_for_sets = index, is_for_sets
        self.label = ""  # the label of the document being read
        self._regex_rules: dict[RegexRule, tuple[str, list[Rule]]] = {}  # the first text, and the answers of all
        self.skipped = 0
        self.samples: list[Skip] = []
        self.first_unusable: Skip | None = None  # the first skipped line that is not boilerplate, such as localhost
        self.notes: list[str] = []
        self._regexes_size = 0
        self._reach = _REACHES.get(match)

    def number(self, kind: int, mode: int = Mode.OF_LIST, addresses: tuple[bytes, ...] = ()) -> int:
        """Return the index's number for a rule, after applying the list's `match` setting to it."""
        if self._reach:
            kind = kind & ~Kind.SUBTREE | self._reach
        return self.index.number(Rule(kind, mode, addresses))

    def add(self, text: str, kind: int, mode: int = Mode.OF_LIST, addresses: tuple[bytes, ...] = ()) -> None:
        self.index.add(parse_listed(text), self.number(kind, mode, addresses))

    def add_network(self, network: Network, kind: int, mode: int = Mode.OF_LIST, own: tuple[bytes, ...] = ()) -> None:
        """Add a rule for the addresses in upstreams' answers."""
        if self.is_for_sets:
            raise ValueError(f"{network} is not a domain")
        self.index.add_network(
            network[0].packed, network.prefixlen, self.index.number(Rule(kind | Kind.SELF, mode, own))
        )

    def note(self, text: str) -> None:
        if text not in self.notes and len(self.notes) < MAX_SAMPLES:
            self.notes.append(text)

    @property
    def regex_rules(self) -> list[RegexRule]:
        return [
            replace(regex_rule, text=text, policy=encode_policy(answers)[0] if answers else b"")
            for regex_rule, (text, answers) in self._regex_rules.items()
        ]

    def add_regex(self, regex_rule: RegexRule, answer: Rule | None = None, may_be_for_addresses: bool = False) -> None:
        """Check a rule's expression, and add the rule with the literal that the check finds."""
        checked = check_regex(regex_rule.regex, may_be_for_addresses and not self.is_for_sets)
        literal = b"" if regex_rule.is_inverted else checked.literal
        scope = {"for_names": checked.for_names, "for_addresses": checked.for_addresses}
        self.add_regex_rule(replace(regex_rule, literal=literal, **scope), checked.size, answer)

    def add_regex_rule(self, regex_rule: RegexRule, size: int, answer: Rule | None = None) -> None:
        """Add a regex rule, and raise SourceError if the list now has too many or they are too large.

        `size` is the size of the rule's RE2 program. The length of its text counts instead if that is greater. Rules
        that differ only in their answers become one, which has the addresses of all.
        """
        key = replace(regex_rule, text="")
        if key not in self._regex_rules or answer:
            self._regexes_size += max(size, len(regex_rule.text))
        answers = self._regex_rules.setdefault(key, (regex_rule.text.encode(errors="replace").decode(), []))[1]
        if answer:
            answers.append(answer._replace(kind=regex_rule.kind | Kind.SELF))
        if self._regexes_size > MAX_REGEXES_SIZE:
            raise SourceError(f"{self.label}: its regex rules together are past the limit of size {MAX_REGEXES_SIZE:,}")
        if len(self._regex_rules) > MAX_REGEXES:
            raise SourceError(f"{self.label}: more than the limit of {MAX_REGEXES:,} regex rules")

    def skip(self, line: int, error: ValueError) -> None:
        self.skipped += 1
        if len(self.samples) < MAX_SAMPLES:
            self.samples.append(Skip(self.label, line, str(error)))
        if not self.first_unusable and not str(error).endswith(OWN_NAME):
            self.first_unusable = Skip(self.label, line, str(error))


def parse_listed(text: str) -> bytes:
    """Parse a name from a list. Raises ValueError for boilerplate that names the machine itself, like localhost."""
    if text == "0.0.0.0":
        raise ValueError(f"{text} {OWN_NAME}")
    name = parse_name(text) if text.startswith("*.") else parse_owner(text)
    if name.endswith(_LOCALHOST) or name in _BOILERPLATE:
        raise ValueError(f"{name_text(name)} {OWN_NAME}")
    return name


def own_address(text: str) -> tuple[bytes, ...]:
    """Parse the address that a rule answers with, as a tuple of one.

    The tuple is empty for 0.0.0.0 and ::, which mean that the list's own sinkhole is used.
    """
    address = parse_address(text)
    return (address,) if any(address) else ()
