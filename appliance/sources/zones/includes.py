"""Which files a master file may include, and which it does."""

import contextlib
import os
import re
from pathlib import Path

from appliance.sources.text import Document, SourceError, read_lines

MAX_DEPTH = 8
MAX_INCLUDES = 10_000  # in one zone; a file that is included twice counts twice

_DIRECTIVE = re.compile(
    rb'^[( \t\xef\xbb\xbf]*\$INCLUDE(?:[\s(]|\xc2\xa0)+("[^"\n]*"|(?:(?!\xc2\xa0)[^\s;()"])+)', re.I | re.MULTILINE
)


def included_path(including: str, word: bytes) -> str:
    """Return the path that a directive in the file `including` names, or raise ValueError if it may not be read."""
    folder = Path(including).parent
    path = folder / os.fsdecode(word.strip(b'"'))
    if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)):
        raise ValueError(f"only files in or below {folder} can be included")
    return os.path.normpath(path) if ".." not in path.parts else str(path)


def find_includes(path: str, max_bytes: int) -> list[str]:
    """Return the files that a master file includes at any depth, whether or not they exist.

    It only searches the text. Errors are left for the parser to report.
    """
    found, level = dict[str, None](), [path]
    for _ in range(MAX_DEPTH):
        named = (each for file in level for each in _named_in(file, max_bytes) if each not in found)
        level = list(dict.fromkeys(named))[: MAX_INCLUDES - len(found)]
        found |= dict.fromkeys(level)
    return list(found)


def _named_in(path: str, max_bytes: int) -> list[str]:
    named, text = [], b""
    with contextlib.suppress(SourceError):
        for _, chunk in read_lines(Document(path, path, max_bytes=max_bytes)):
            text = text[text.rfind(b"\n", 0, -1) + 1 :] + chunk  # in parentheses, the name may be on the next line
            for word in _DIRECTIVE.findall(text) if b"$" in text else ():
                with contextlib.suppress(ValueError):
                    named.append(included_path(path, word))
    return named
