"""Parses the syntax of a Corefile. A directive is a line of words, and may have a block of directives in braces."""

import os
import re
from typing import NamedTuple

from appliance.sources.text import Document, SourceError, read_text

_TOKEN = re.compile(r'\n|#[^\n]*|"((?:\\.|[^"\\])*)"|\S+')
_VARIABLE = re.compile(r"\{\$(\w+)(?::([^{}]*))?}|\{%(\w+)%}")
MAX_DEPTH = 16


class Directive(NamedTuple):
    line: int
    words: list[str]
    block: list["Directive"]
    comment: list[str]  # the comment at the end of the directive's line; empty if there is none


def parse_caddyfile(document: Document) -> list[Directive]:
    text = read_text(document)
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
                raise SourceError(f"{document.label}:{line}: blocks are nested past the limit of {MAX_DEPTH}")
            stack.append(stack[-1][-1].block)
            current = None
        elif word == "}" and len(stack) > 1:
            stack.pop()
            current = None
        elif word in ("{", "}"):
            raise SourceError(f"{document.label}:{line}: unexpected {word}")
        else:
            if not current:
                stack[-1].append(current := Directive(line, [], [], []))
            current.words.append(_expand(word if token[1] is None else token[1].replace('\\"', '"')))
        line += word.count("\n")
    if len(stack) > 1:
        raise SourceError(f"{document.label}:{stack[-2][-1].line}: this block is never closed")
    return stack[0]


def _expand(word: str) -> str:
    """Substitute environment variables, which are written {$NAME}, {$NAME:default} or {%NAME%}."""
    return _VARIABLE.sub(lambda found: os.environ.get(found[1] or found[3], found[2] or ""), word)
