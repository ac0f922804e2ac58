"""Parses the rules of AdGuard and Adblock lists that apply to names, and to the addresses in answers."""

import re

from msgspec.structs import replace

from appliance.errors import quoted
from appliance.sources.domain_names import parse_name
from appliance.sources.lists import plain
from appliance.sources.lists.modifiers import Modifiers, read_modifiers
from appliance.sources.lists.networks import listed_network
from appliance.sources.lists.rules import Rules
from shm.blocklist.rules import Kind, Rule
from shm.primitives.wire_names import name_text

MAX_GLOB = 255  # characters; no name is longer
# Matches the start of a line that can only be in this format.
MARKS = re.compile(r"@@|[|/]|://|\[[Aa]dblock|\S*?(?:[$^]|#[@?%]*#)|(?!\*\.[^*]*$)[^\s#]*\*")

_COSMETIC = re.compile(r"#@?[$?%]*#|\$@?\$")
_GLOB_AND_MODIFIERS = re.compile(r"([^$]*)\$([\w~].*)")
_REGEX_AND_MODIFIERS = re.compile(r"(/.*/|/[^$]*)\$([\w~].*)")
_ANCHORED = re.compile(r"(?:\|\||\|?://|\|)?([^|^]*)(?:\^[*|]?|\|)?")
_GLOB = re.compile(r"(?P<start>\|\||\|?://|\|)?(?P<body>[^|^/:?=&#%;,~\s\\()\[\]]*)(?P<end>\^[*|]?|\|)?")
_PLAIN = re.compile(r"(\*\.)?[^*|^$@/.]+((\.[^*|^$@/.]+)+\.?)?")
_HOSTS_LINE = re.compile(r"(?:\d+(?:\.\d+){3}|[\da-fA-F]*:[\da-fA-F:.]+(?:%\S*)?)\s+[^\s#]")
_DOTTED_DOMAIN = re.compile(r"(?:\.[\w-]+){2,}")
_DOTTED_NOTE = "in an Adblock list, a rule such as .ads.example is a glob that leaves out ads.example itself"
_FEWEST_CHARACTERS = 3  # a shorter glob is a mistake, and would block nearly everything


def parse_own_line(text: str, rules: Rules) -> None:
    """Like `parse_line`, but for `format = "adblock"`, which takes no hosts lines."""
    if _HOSTS_LINE.match(text):
        raise ValueError(f'{quoted(text)} is a hosts line; to use it, leave out format = "adblock"')
    parse_line(text, rules)


def parse_line(text: str, rules: Rules) -> None:
    if text.startswith("[") and text.endswith("]"):  # a header such as [Adblock Plus 2.0]
        return
    word = text.split()[0]
    if _COSMETIC.search(word):
        raise ValueError(f"{quoted(text)} is a cosmetic rule, for browsers")
    if _PLAIN.fullmatch(word):
        plain.parse_line(text, rules)
        return
    text = re.split(r"\s#", text, maxsplit=1)[0].rstrip()
    expression, modifiers = text.removeprefix("@@"), Modifiers(Kind.CANCELLABLE | Kind.ALLOW * text.startswith("@@"))
    form = _REGEX_AND_MODIFIERS if expression.startswith("/") else _GLOB_AND_MODIFIERS
    if not expression.endswith("/") and (parts := form.fullmatch(expression)):
        expression, modifiers = parts[1], read_modifiers(parts[2], modifiers.kind)
    if len(expression) > 2 and expression[0] == expression[-1] == "/":
        rules.add_regex(
            modifiers.regex_rule(text, expression[1:-1]), modifiers.answer, not modifiers.kind & Kind.REWRITES
        )
    elif not _add_network(text, expression, modifiers, rules):
        _add_glob(text, expression, modifiers, rules)
        if _DOTTED_DOMAIN.fullmatch(text) and not any(_DOTTED_NOTE in note for note in rules.notes):
            rules.notes.append(f"{quoted(text)}: {_DOTTED_NOTE}; for the domain and all below it, write ||ads.example^")


def _add_network(text: str, expression: str, modifiers: Modifiers, rules: Rules) -> bool:
    """Add the rule and return True if it is for an address or a network."""
    anchored = _ANCHORED.fullmatch(expression)
    if not (anchored and (network := listed_network(anchored[1], may_be_glob=True))):
        return False
    if modifiers.kind & Kind.REWRITES:
        raise ValueError(f"{quoted(text)} rewrites an address, and only names can be rewritten")
    if not modifiers.has_conditions:
        rules.add_network(network, modifiers.kind)
    elif network.num_addresses > 1:
        raise ValueError(f"{quoted(text)} is for a network, which can have only $important and $badfilter")
    else:
        regex_rule = modifiers.regex_rule(text, f"^{re.escape(str(network[0]))}$", f".{network[0]}\0".encode())
        rules.add_regex_rule(replace(regex_rule, for_names=False, for_addresses=True), len(regex_rule.regex))
    return True


def _add_glob(text: str, expression: str, modifiers: Modifiers, rules: Rules) -> None:
    """Add a rule that is not a /regex/.

    A plain name with both anchors and no conditions goes into the index. Any other glob becomes a regex rule.
    """
    glob = _GLOB.fullmatch(expression)
    if not glob:
        raise ValueError(f"{quoted(text)} is a rule for URLs, not names")
    start, body, end = glob["start"], glob["body"], glob["end"]
    if start and end and body and "*" not in body and not modifiers.has_conditions:
        _, mode, own = modifiers.answer or Rule(0)
        rules.add(body, modifiers.kind | (Kind.SUBTREE if start == "||" else Kind.SELF), mode, own)
        return
    body = ".".join(_ascii_label(label) for label in body.split("."))
    if len(body) > MAX_GLOB:
        raise ValueError(f"{quoted(text)} is longer than the limit of {MAX_GLOB} characters for a glob")
    if len(body.replace("*", "")) < _FEWEST_CHARACTERS and not modifiers.has_conditions:
        raise ValueError(f"{quoted(text)} would match nearly every name")
    is_for_addresses = bool(re.fullmatch(r"[\d*]+\.[\d.*]*", body)) and any(map(str.isdigit, body))
    if is_for_addresses and sum(map(str.isdigit, body.split("."))) < 2:
        raise ValueError(f"{quoted(text)} would match a large share of all addresses")
    if is_for_addresses and (modifiers.kind & Kind.REWRITES or rules.is_for_sets):
        raise ValueError(f"{quoted(text)} is a rule for addresses, not names")
    regex = ".*".join(piece.replace(".", r"\.") for piece in body.split("*"))
    start = "|" if is_for_addresses else start
    regex = (r"(?:^|\.)" if start == "||" else "^" if start else "") + regex + ("$" if end else "")
    literal = max((("." if start else "") + body + ("\0" if end else "")).split("*"), key=len)
    regex_rule = modifiers.regex_rule(text, regex, literal.encode())
    regex_rule = replace(regex_rule, for_names=not is_for_addresses, for_addresses=is_for_addresses)
    rules.add_regex_rule(regex_rule, len(regex), modifiers.answer)


def _ascii_label(label: str) -> str:
    return label.lower() if re.fullmatch(r"[\w*-]*", label, re.ASCII) else name_text(parse_name(label))
