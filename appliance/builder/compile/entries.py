"""Entries segments: a source of local names, parsed into packed records for each of its documents.

Workers never map these. They let the name table be rebuilt for one source's change while another source is broken or
out of reach.
"""

from itertools import chain, islice
from pathlib import Path
from typing import ClassVar

import msgspec

from appliance.builder.compile.build_record import Built
from appliance.builder.compile.job import Job, Progress
from appliance.sources.hosts import Parsed
from appliance.sources.options import Check
from appliance.sources.text import MAX_SAMPLES, Document, Skip, SourceError
from shm.names.entries import count_entries, labels_in, merge_documents
from shm.segment import Format, Segment, SegmentError, write_segment

ENTRIES_FORMAT = Format("entries", 1)


class Remarks(msgspec.Struct):
    """What a document has besides its records. Each table is keyed by the labels of the documents that have any."""

    checks: dict[str, list[Check]] = msgspec.field(default_factory=dict)
    skipped: dict[str, list[Skip]] = msgspec.field(default_factory=dict)
    refused: dict[str, str] = msgspec.field(default_factory=dict)  # why an older version of the document is held
    bad_lines: dict[str, list[int]] = msgspec.field(default_factory=dict)  # as in Parsed
    more_skipped: dict[str, int] = msgspec.field(default_factory=dict)  # as in Parsed

    def forget(self, label: str) -> None:
        for by_label in (self.checks, self.skipped, self.refused, self.bad_lines, self.more_skipped):
            by_label.pop(label, None)


class EntriesSegment:
    def __init__(self, path: Path) -> None:
        self._segment = Segment(path, ENTRIES_FORMAT)
        if len(self._segment.arrays) != 1:
            raise SegmentError(f"{path}: damaged: it has no entries")
        self.entries = self._segment.arrays[0]

    def remarks(self) -> Remarks:
        return self._segment.head(Remarks)


class ParseEntries(Job):
    """Parses documents into an entries segment. Each kind of local names has a subclass that supplies the parser."""

    documents: list[Document]  # those that may have changed
    previous: str | None  # the path of the segment to take the other documents from
    removed: list[str] | None  # the labels of documents to drop from it; None drops all but `documents`

    tolerates_bad_keys: ClassVar[bool] = True  # a bad key keeps its previous version, and holds up no other key
    counts_documents: ClassVar[bool] = False  # `status` counts documents as its rules, and not records

    def parse(self, document: Document) -> Parsed:
        raise NotImplementedError

    def run(self, progress: Progress) -> Built:
        previous = EntriesSegment(Path(self.previous)) if self.previous else None
        held, remarks = (previous.entries, previous.remarks()) if previous else (memoryview(b""), Remarks())
        changes: dict[str, bytes | bytearray] = {}
        labels = {document.label for document in self.documents}
        for label in {*labels_in(held), *remarks.refused} - labels if self.removed is None else self.removed:
            changes[label] = b""
            remarks.forget(label)
        for number, document in enumerate(self.documents):
            progress(f"parsed {number * 100 // len(self.documents)}%")
            try:
                parsed = self.parse(document)
            except SourceError as error:
                if document.path or not self.tolerates_bad_keys:
                    raise
                remarks.refused[document.label] = str(error)
                continue
            remarks.forget(document.label)
            changes[document.label] = parsed.entries
            if parsed.checks:
                remarks.checks[document.label] = parsed.checks
            if parsed.skipped:
                remarks.skipped[document.label] = parsed.skipped
            if parsed.more_skipped:
                remarks.more_skipped[document.label] = parsed.more_skipped
            if parsed.bad_lines:
                remarks.bad_lines[document.label] = list(parsed.bad_lines)
        pieces = list(filter(len, merge_documents(held, changes)))
        entries = pieces[0] if len(pieces) == 1 else b"".join(pieces)  # a large file's are not copied
        write_segment(Path(self.path), ENTRIES_FORMAT, remarks, [entries], 1)
        skipped = list(chain(*remarks.skipped.values()))
        refused = list(islice(remarks.refused.values(), MAX_SAMPLES))
        rules = count_entries(memoryview(entries), headings=self.counts_documents)
        samples, bad_lines = skipped[:MAX_SAMPLES], list(chain(*remarks.bad_lines.values()))
        skips = len(skipped) + sum(remarks.more_skipped.values())
        return Built(Path(self.path).name, self.stamp, rules, skips, samples, refused, bad_lines=bad_lines)
