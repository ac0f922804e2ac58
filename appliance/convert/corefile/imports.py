"""Reads a Corefile, and replaces each `import` with the snippet or the files that it names."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

from appliance.convert.conversion import Conversion, Place
from appliance.convert.corefile.caddyfile import Directive, parse_caddyfile
from appliance.convert.includes import Includes
from appliance.convert.machine import Machine
from appliance.sources.text import Document, SourceError

MAX_DIRECTIVES = 500_000  # a few lines can import a long snippet thousands of times


def read_corefile(document: Document, conversion: Conversion, machine: Machine) -> list[Directive]:
    importer = _Importer(conversion, machine)
    return importer.expand(importer.parse(document), ())


class _Importer:
    def __init__(self, conversion: Conversion, machine: Machine) -> None:
        self._conversion, self._machine, self._includes = conversion, machine, Includes()
        self._snippets: dict[str, list[Directive]] = {}
        self._directives = 0

    def parse(self, document: Document) -> list[Directive]:
        return parse_caddyfile(document.label, self._includes.read(document))

    def expand(self, directives: list[Directive], within: tuple[str | int, ...]) -> list[Directive]:
        """`within` has the names of the snippets, and the identities of the files, that are being imported."""
        expanded: list[Directive] = []
        for directive in directives:
            self._directives += 1
            if self._directives > MAX_DIRECTIVES:
                raise SourceError(f"{directive.source}: more than the limit of {MAX_DIRECTIVES:,} directives")
            match directive.words:
                case ["import", name] if name in self._snippets:
                    self._enter(directive.place, name, within)
                    expanded += self.expand(self._snippets[name], (*within, name))
                case ["import", pattern]:
                    with self._conversion.attempt(directive.place):
                        for file, identity in map(self._machine.document, self._matches(directive, pattern)):
                            self._enter(directive.place, identity, within)
                            expanded += self.expand(self.parse(file), (*within, identity))
                case [word] if word.startswith("(") and word.endswith(")"):
                    self._snippets[word[1:-1]] = directive.block
                case _:
                    expanded.append(directive._replace(block=self.expand(directive.block, within)))
        return expanded

    def _enter(self, place: Place, imported: str | int, within: tuple[str | int, ...]) -> None:
        if imported in within:
            raise SourceError(f"{place.source}:{place.line}: this import leads back to itself")
        self._includes.enter(place, len(within) + 1)

    def _matches(self, directive: Directive, pattern: str) -> list[str]:
        path = Path(directive.source).parent / pattern
        if not re.search(r"[*?[]", path.name):
            return [str(path)]
        return [file for file in self._machine.files_in(str(path.parent)) if fnmatchcase(Path(file).name, path.name)]
