"""Parses Pi-hole's regex filters: a POSIX expression, and options after semicolons."""

import re

from appliance.errors import quoted
from appliance.sources.domain_names import parse_address, parse_type
from appliance.sources.lists.regexes import compile_regex
from appliance.sources.lists.rules import Rules
from shm.blocklist.rules import Kind, Mode, RegexRule, Rule
from shm.primitives.wire_names import is_address

# Matches the start of a line that is meant as an expression, unless the list is an Adblock list.
MARKS = re.compile(
    r"(?![|/@:\[{])(?=\^\(?[a-z]{2}|\.[*+][a-z]{2}|\S*(?:\\[.dw]|;querytype=|;reply=|;invert))\S++(?:\s++#|$)"
)

_UNRELATED_NAMES = (b"example.org", b"www.wikipedia.org", b"mail.example.co.uk", b"a1-b2.cdn.example.net", b"bank.com")
_NOTE = 'some lines were taken as regex filters; with format = "regex" all are, also those that look like names'
# Pi-hole writes a wildcard entry in the first form.
_DOMAIN = re.compile(r"(\(\\\.\|\^\)|\(\^\|\\\.\)|\^)((?:[a-z0-9_-]+\\\.)*[a-z][a-z0-9_-]*)\$")
_COMMENT = re.compile(r"\(\?#[^()]*\)|\s#.*")
_APPROXIMATE = re.compile(r"\{[\d, ]*+[~+#<-][^{}]*+}")
_WORD_EDGE = re.compile(r"\\[<>]|(\\.)")
_REPLIES = {"NODATA": Mode.NODATA, "NXDOMAIN": Mode.NXDOMAIN, "REFUSED": Mode.REFUSED, "NONE": Mode.REFUSED}


def parse_line(text: str, rules: Rules) -> None:
    """Add a line of a list whose format is not given. Such a line may be stray text, which must not block much."""
    expression = _COMMENT.sub("", text).strip()
    if ";" not in expression and sum(map(bool, map(compile_regex(expression).search, _UNRELATED_NAMES))) > 1:
        raise ValueError(f'{quoted(text)} would match many names; if that is meant, set format = "regex"')
    parse_filter(text, rules)
    rules.note(_NOTE)


def parse_filter(text: str, rules: Rules, kind: int = 0) -> None:
    regex, *options = _COMMENT.sub("", text).strip().split(";")
    if not regex:
        raise ValueError("it has no expression")
    if _APPROXIMATE.search(regex):
        raise ValueError(f"{quoted(regex)} matches approximately, which is not implemented")
    types, other_types, addresses, mode, is_inverted = set[int](), set[int](), list[bytes](), Mode.OF_LIST, False
    for name, _, value in (each.strip().partition("=") for each in options):
        if name == "querytype":
            (other_types if value.startswith("!") else types).update(
                map(parse_type, value.removeprefix("!").split(","))
            )
        elif name == "reply" and is_address(value):
            addresses.append(parse_address(value))
        elif name == "reply" and value.upper() in ("IP", *_REPLIES):
            mode = _REPLIES.get(value.upper(), Mode.SINKHOLE)
        elif name == "invert" and not value:
            is_inverted = True
        elif name:
            raise ValueError(f"the option {quoted(f';{name}={value}' if value else f';{name}')} is not implemented")
    if (domain := _DOMAIN.fullmatch(regex)) and not (types or other_types or is_inverted):
        reach = Kind.SELF if domain[1] == "^" else Kind.SUBTREE
        rules.add(domain[2].replace("\\", ""), kind | reach, mode, tuple(addresses))
        return
    regex = _WORD_EDGE.sub(lambda found: found[1] or r"\b", regex)
    regex_rule = RegexRule(
        text, regex, b"", kind, tuple(sorted(types)), tuple(sorted(other_types)), is_inverted=is_inverted
    )
    rules.add_regex(regex_rule, Rule(0, mode, tuple(addresses)) if mode or addresses else None)
