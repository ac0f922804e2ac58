"""Validates a regex rule, and finds a literal that every match contains, so that most names can skip the regex."""

import re
from typing import Any, NamedTuple

from appliance.errors import quoted
from workers.answering.regex_matcher import re2_options

MAX_LENGTH = 4096
MAX_PROGRAM = 5000  # RE2's measure of size

# Syntax for which no literal is extracted. With the flag m, an anchor may match inside the name. A quantifier after a
# group of flags, as in `a(?i)*`, applies to what comes before the group.
_UNANALYSABLE = re.compile(r"\(\?[a-zA-Z]*m|\(\?[a-zA-Z-]*\)[*+?{]")
_TOKEN = re.compile(
    r"""\\(?P<escaped>[^\w])
      | (?P<quantifier>(?:[*+?]|\{\d+(?:,\d*)?\})\??)
      | \\[dDwWsSbBAz] | \[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*\]
      | (?P<unknown>\\)
      | (?P<literal>[\w/:-])
      | .""",
    re.VERBOSE | re.ASCII | re.DOTALL,
)
_ESCAPE_OR_COUNT = re.compile(r"\\[a-ce-zA-Z]|\{[\d,]*}")
_UNRELATED_ADDRESSES = (
    *(b"1.1.1.1", b"8.8.4.4", b"13.107.42.14", b"34.117.59.81", b"93.184.216.34", b"104.16.132.229"),
    *(b"142.250.74.46", b"185.15.59.224", b"203.100.113.255", b"216.58.7.2"),
)


class Checked(NamedTuple):
    literal: bytes  # the longest that every match contains
    size: int  # of its RE2 program
    for_names: bool
    for_addresses: bool


def compile_regex(regex: str) -> Any:
    """Raises ValueError if RE2 refuses the regex, or if it is past a limit."""
    import re2

    if len(regex) > MAX_LENGTH:
        raise ValueError(f"{quoted(regex)} is longer than the limit of {MAX_LENGTH} characters")
    if not regex.isascii():
        raise ValueError(f"{quoted(regex)} is not ASCII, as names in queries are; write xn-- labels")
    try:
        compiled = re2.compile(regex.encode(), re2_options(2**20))
    except re2.error as error:
        cause = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error.args[0]
        raise ValueError(f"RE2 refuses {quoted(regex)}: {cause[:80]}") from None
    if compiled.programsize > MAX_PROGRAM:
        raise ValueError(f"{quoted(regex)} is too complex: its program is past the limit of size {MAX_PROGRAM}")
    return compiled


def check_regex(regex: str, may_be_for_addresses: bool = False) -> Checked:
    """Raises ValueError if the regex cannot be compiled, or if it can match no name or address."""
    compiled, literals = compile_regex(regex), required_literals(regex)
    for_names = not any("/" in literal or ":" in literal for literal in literals)
    for_addresses = may_be_for_addresses and _spells_addresses(regex, "".join(literals))
    # One that matches many addresses was written for names, and would block a large share of all answers.
    for_addresses = for_addresses and sum(map(bool, map(compiled.search, _UNRELATED_ADDRESSES))) < 2
    if not (for_names or for_addresses):
        raise ValueError(f"{quoted(regex)} is a rule for URLs, not names")
    return Checked(max(literals, key=len).encode(), compiled.programsize, for_names, for_addresses)


def _spells_addresses(regex: str, required: str) -> bool:
    """Whether the regex requires a part of an address and nothing else, or else has digits and dots but no letters."""
    if not re.fullmatch(r"[\d.\0]*|[\da-f.\0]*:[\da-f:.\0]*", required):
        return False
    bare = _ESCAPE_OR_COUNT.sub("", regex).replace(r"\d", "0")
    has_only_numbers = bool(re.search(r"\d", bare)) and r"\." in bare and not re.search("[a-zA-Z]", bare)
    return has_only_numbers or bool(re.search(r"\d\.|\w:", required))


def required_literals(regex: str) -> list[str]:
    """Return strings that every match of the regex contains. The contents of groups are ignored.

    In these strings, "." also stands for the start of the name, and NUL stands for its end.
    """
    if _UNANALYSABLE.search(regex):
        return [""]
    runs, depth = [""], 0
    for token in _TOKEN.finditer(regex):
        text = token[0]
        if token["unknown"] or (text == "|" and not depth):
            return [""]
        depth += (text == "(") - (text == ")")
        anchor = {("^", 0): ".", ("$", len(regex) - 1): "\0"}.get((text, token.start()))
        character = token["escaped"] or token["literal"] or anchor
        if character and not depth:
            runs[-1] += character.lower()
            continue
        if token["quantifier"]:
            runs[-1] = runs[-1][:-1]
        runs.append("")
    return runs
