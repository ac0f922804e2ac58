"""Parses the syntax of a Corefile. A directive is a line of words, and may have a block of directives in braces."""

import os
import re
from typing import NamedTuple

from appliance.convert.conversion import Place
from appliance.sources.text import SourceError

_TOKEN = re.compile(r'\n|#[^\n]*|"((?:\\.|[^"\\])*)"|\S+')
_VARIABLE = re.compile(r"\{\$(\w+)(?::([^{}]*))?}|\{%(\w+)%}")
MAX_DEPTH = 16
NO_SUCH_SETTING = "shardns has no such setting, or its arguments are wrong"


class Directive(NamedTuple):
    source: str
    line: int
    words: list[str]
    block: list["Directive"]
    comment: list[str]  # the comment at the end of the directive's line; empty if there is none

    @property
    def place(self) -> Place:
        return Place(self.source, self.line, self.words[0])

    def named(self, *names: str) -> list["Directive"]:
        """Return the directives in this one's block that have one of these names."""
        return [each for each in self.block if each.words[0] in names]


def parse_caddyfile(label: str, text: str) -> list[Directive]:
    stack: list[list[Directive]] = [[]]
    current, line = None, 1
    for token in _TOKEN.finditer(text):
        word = token[0]
        if word == "\n":
            current = current if current and len(stack) == 1 and current.words[-1].endswith(",") else None
        elif word.startswith("#"):
            if current:
                current.comment.append(word)
        elif word == "{" and stack[-1]:
            if len(stack) > MAX_DEPTH:
                raise SourceError(f"{label}:{line}: blocks are nested past the limit of {MAX_DEPTH}")
            stack.append(stack[-1][-1].block)
            current = None
        elif word == "}" and len(stack) > 1:
            stack.pop()
            current = None
        elif word in ("{", "}"):
            raise SourceError(f"{label}:{line}: unexpected {word}")
        else:
            if not current:
                stack[-1].append(current := Directive(label, line, [], [], []))
            current.words.append(_expand(word if token[1] is None else token[1].replace('\\"', '"')))
        line += word.count("\n")
    if len(stack) > 1:
        raise SourceError(f"{label}:{stack[-2][-1].line}: this block is never closed")
    return stack[0]


def _expand(word: str) -> str:
    """Substitute environment variables, which are written {$NAME}, {$NAME:default} or {%NAME%}."""
    return _VARIABLE.sub(lambda found: os.environ.get(found[1] or found[3], found[2] or ""), word)
