"""A source, as a kind of data describes it to the steps that fetch and compile it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from appliance.builder.compile.build_record import Built, SourceKey
from appliance.builder.compile.job import Job
from appliance.config.values import ListenAddress, Location
from appliance.sources.text import Document


class NewVersion(NamedTuple):
    """A version of a source that has been fetched, and is to be compiled."""

    path: str  # of the segment to write
    stamp: str
    documents: list[Document]
    hash_key: bytes
    last_good: Built | None
    tolerated: frozenset[int] | None  # the digests of the bad lines that do not refuse it; None for all bad lines
    # For a source that parses its keys apart, `documents` may hold only the keys that have changed.
    base: str | None  # the path of the segment that has the other keys
    removed: list[str] | None  # the labels of the keys that are gone; None if `documents` holds all keys
    patched_rules: int | None = None  # the rules of `base`, if the new segment is to be a patch

    def fields_for_keys(self, source: SourceKey) -> dict[str, Any]:
        """The fields of a ParseEntries job whose source parses its keys apart."""
        fields = {"documents": self.documents, "previous": self.base, "removed": self.removed}
        return fields | {"may_be_patched": source.place == "store", "patched_rules": self.patched_rules}


class Origin(NamedTuple):
    """Where a zone is transferred from."""

    apex: bytes
    primaries: Sequence[ListenAddress]
    key: bytes  # the name of the TSIG key, or empty


class Source:
    """Each kind of data that reads sources has a subclass, which sets `kind` and makes the job."""

    kind: ClassVar[str]  # shown by `status`, stored, and the beginning of its segments' file names
    parser_version: ClassVar[int] = 1  # raise it when a file would be read otherwise, so that an upgrade reads it again
    may_include: ClassVar[bool] = False  # as a local file, it may name further files, which `included_files` finds
    holds_names: ClassVar[bool] = False  # its segment holds entries, which go into the name table
    # The types of the records that it may add to any zone, or None for all. Zones do not deny them until it is read.
    adds_types: ClassVar[tuple[int, ...] | None] = None
    may_have_checks: ClassVar[bool] = True  # its names may have health checks; False saves looking for them
    may_be_many: ClassVar[bool] = False  # there may be thousands of small ones, which are read and stored together
    may_be_huge: ClassVar[bool] = False  # so a reload publishes the new configuration without waiting for its rebuild

    is_listed: ClassVar[bool] = True  # in `status`, also while it has no error

    is_optional = False  # until it has been read, the appliance is whole without it
    origin: Origin | None = None  # if its place is a primary

    # These matter only for a source in the store.
    needs_a_key: ClassVar[bool] = False  # an absent key is an error, and not an empty source
    parses_keys_apart: ClassVar[bool] = False  # a change under a prefix parses only the keys that have changed
    read_with: ClassVar[str] = ""  # all sources with the same word are read at one revision, and published together

    def __init__(
        self,
        location: Location,
        variant: tuple[str, ...] = (),
        recipe: tuple[bytes, ...] = (),
        refresh: float | None = None,
        implicit: bool = False,
    ) -> None:
        """`variant` is part of the source's identity, like its location.

        `recipe` is whatever else the segment depends on. A change of it rebuilds the source, which keeps its last good
        version if that fails. An `implicit` source is read without being configured.
        """
        self.key = SourceKey(self.kind, location.place, location.target, variant)
        self.label = location.label
        self.recipe, self.refresh, self.implicit = recipe, refresh, implicit

    def job(self, new: NewVersion) -> Job:
        raise NotImplementedError

    def summary(self, version: Built) -> str:
        return f"{version.rules} rules, {version.skipped} lines skipped"

    def included_files(self, path: str) -> list[str]:
        """Return the other files that the job would read for this one. This runs on a thread."""
        return []


def in_store(target: str) -> Location:
    return Location(f"store:{target}", Path())
