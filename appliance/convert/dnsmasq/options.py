"""Reads dnsmasq's options from a file, and from the files that it includes."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from appliance.convert.conversion import Conversion, Place
from appliance.convert.includes import Includes
from appliance.convert.machine import Machine
from appliance.sources.text import Document, SourceError

# In quotes, a comma separates nothing and a space is not trimmed. Until a value is split, these two code points stand
# for them. They are surrogates that no decoded file can hold.
_HIDE, _SHOW = str.maketrans(", ", "\ud800\ud801"), str.maketrans("\ud800\ud801", ", ")
_PIECE = re.compile(r'"(?P<quoted>(?:\\.|[^"\\])*)"|(?P<comment>(?<!\S)#.*)|(?P<open>")|\s')
_ESCAPES = {'"': '"', "\\": "\\", "t": "\t", "n": "\n", "r": "\r", "b": "\b", "e": "\x1b"}
_BLOCK_START = re.compile(r"[^=]*\s\{")


class Option(NamedTuple):
    position: int  # in the order in which dnsmasq reads the options
    place: Place
    raw: str

    @property
    def name(self) -> str:
        return self.place.directive

    @property
    def value(self) -> str:
        return self.raw.translate(_SHOW)

    @property
    def fields(self) -> list[str]:
        """The value's parts between commas, without the spaces around them."""
        return [part.strip(" ").translate(_SHOW) for part in self.raw.split(",")]

    @property
    def untrimmed_fields(self) -> list[str]:
        return [part.translate(_SHOW) for part in self.raw.split(",")]


class Options:
    """All the options of a configuration. It remembers which names were asked for, to find those that nothing took."""

    def __init__(self, label: str, options: list[Option]) -> None:
        self.label = label
        self._by_name: defaultdict[str, list[Option]] = defaultdict(list)
        self._taken: set[str] = set()
        for option in options:
            self._by_name[option.name].append(option)

    def take(self, *names: str) -> list[Option]:
        self._taken.update(names)
        return sorted(option for name in names for option in self._by_name.get(name, []))

    def last(self, name: str) -> Option | None:
        return max(self.take(name), default=None)

    def untaken(self) -> list[Option]:
        return self.take(*(self._by_name.keys() - self._taken))

    def default(self, subject: str) -> Place:
        """Return the place for a note about something that no line sets."""
        return Place(self.label, 0, subject)


def read_options(document: Document, conversion: Conversion, machine: Machine) -> list[Option]:
    reader = _Reader(conversion, machine)
    if document.path:
        try:
            reader.seen.add(machine.document(document.path)[1])
        except ValueError as error:
            raise SourceError(str(error)) from None
    reader.read(document, 0)
    return reader.options


class _Reader:
    def __init__(self, conversion: Conversion, machine: Machine) -> None:
        self.options: list[Option] = []
        self.seen: set[int] = set()  # dnsmasq reads a file only once, so a loop of includes ends by itself
        self._conversion, self._machine, self._includes = conversion, machine, Includes()

    def read(self, document: Document, depth: int, only_servers: bool = False) -> None:
        for line, text in enumerate(self._includes.read(document).split("\n"), 1):
            if not (text := text.strip()) or text.startswith("#"):
                continue
            name = re.split(r"[=\s]", text, maxsplit=1)[0].removeprefix("--").lower()
            place = Place(document.label, line, name or "this line")
            with self._conversion.attempt(place):
                head, equals, value = _PIECE.sub(_unquote, text).strip(" ").partition("=")
                if not equals and _BLOCK_START.fullmatch(head):
                    raise SourceError(
                        f"{document.label}:{line}: dnsmasq has no blocks in braces; "
                        "if this is a Corefile, use shardns convert corefile"
                    )
                if " " in head.strip(" "):  # no option has such a name; what follows the space may be secret
                    self.options.append(Option(len(self.options), place._replace(directive=f"{name} ..."), ""))
                elif only_servers and name not in ("server", "rev-server"):
                    raise ValueError("dnsmasq ignores it too, as a servers-file has only server and rev-server")
                else:
                    self._add(Option(len(self.options), place, value.strip(" ")), depth + 1)

    def _add(self, option: Option, depth: int) -> None:
        self.options.append(option)
        if option.name == "conf-dir" and option.fields[0]:
            self._includes.enter(option.place, depth)
            for path in files_of(self._machine, *option.fields):
                self._include(option, path, depth)
        elif option.name in ("conf-file", "servers-file") and option.value:
            self._include(option, option.value, depth)

    def _include(self, option: Option, path: str, depth: int) -> None:
        self._includes.enter(option.place, depth)
        with self._conversion.attempt(option.place):
            document, identity = self._machine.document(path)
            if identity not in self.seen:
                self.seen.add(identity)
                self.read(document, depth, only_servers=option.name == "servers-file")


def _unquote(piece: re.Match[str]) -> str:
    if piece["open"]:
        raise ValueError("a quotation mark is not closed")
    if piece["quoted"] is None:
        return " "
    return re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), piece["quoted"]).translate(_HIDE)


def files_of(machine: Machine, folder: str, *endings: str) -> list[str]:
    """Return the files that dnsmasq reads in a folder. An ending with a star is required, and any other is skipped."""
    required = tuple(each[1:] for each in endings if each.startswith("*") and each != "*")
    skipped = tuple(each for each in endings if each and not each.startswith("*"))

    def is_read(name: str) -> bool:
        is_scratch = name.startswith(".") or name.endswith("~") or name[0] == name[-1] == "#"
        return not is_scratch and not name[1:].endswith(skipped) and (not required or name[1:].endswith(required))

    return [path for path in machine.files_in(folder) if is_read(Path(path).name)]
