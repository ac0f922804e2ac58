"""The directory of segments: naming new ones, finding those still good after a restart, and deleting the rest."""

import contextlib
import logging
import os
import secrets
import shutil
from collections.abc import Iterable, Mapping, Set
from pathlib import Path

import msgspec

from appliance.builder.compile.build_record import BuildRecord, Built, SourceKey
from appliance.builder.compile.bundles import Bundler
from appliance.builder.compile.entries_files import BUNDLE
from appliance.builder.compile.runner import Runner
from appliance.system.state_dir import segments_dir
from shm.manifest import FILE_NAME, Manifest, read_manifest
from shm.segment import Format, Segment, SegmentError, formats_stamp

log = logging.getLogger(__name__)

Formats = Mapping[str, Format]  # by the part of a segment's file name before its last hyphen

_SUFFIX = ".segment"
_PACKED_RATIO = 100  # bytes of entries that are copied or indexed in the time that one byte of text is parsed


class SegmentDir:
    """Opening it verifies every byte of the last generation. Segments that are damaged or of another version are left
    out, and so get built again."""

    def __init__(self, state_dir: Path, formats: Formats) -> None:
        self.state_dir = state_dir
        self.directory = directory = segments_dir(state_dir)
        self.runner = Runner(formats_stamp(formats))
        self.bundler = Bundler(lambda: self.new_path(BUNDLE))
        self.hash_key = secrets.token_bytes(16)
        self.manifest: Manifest | None = None  # the newest that was written
        self.derived: dict[str, Built] = {}  # that manifest's derived segments, by stamp
        self.names_stamp = ""  # of the configuration's names in that manifest
        self.restored: dict[SourceKey, Built] = {}  # the last run's versions of sources, until a feed takes them
        self._formats = formats
        self._verified: set[str] = set()
        for scratch in directory.glob("*.scratch"):  # left by a build that was killed
            shutil.rmtree(scratch, ignore_errors=True)
        if not (directory / FILE_NAME).exists():
            return
        try:
            last = read_manifest(directory)
            record = msgspec.msgpack.decode(last.build_record, type=BuildRecord)
        except (SegmentError, msgspec.DecodeError) as error:
            log.warning("%s; building everything again", error)
            return
        self.manifest, self.hash_key, self.names_stamp = last, last.hash_key, record.names_stamp
        self.restored = {key: built for key, built in record.sources if self._is_sound(built)}
        self.derived = {built.stamp: built for built in record.derived if self._is_sound(built)}

    def open(self, file: str) -> Segment:
        if not (expected := self._formats.get(file.rpartition("-")[0])):
            raise SegmentError(f"{self.directory / file}: a kind of segment that this version does not know")
        return Segment(self.directory / file, expected)

    def new_path(self, prefix: str) -> Path:
        """A name that was never used before, because workers tell segments apart by name alone."""
        assert prefix in self._formats, f"no kind lists the format of {prefix}, so the next start could not open it"
        return self.directory / f"{prefix}-{secrets.token_hex(8)}{_SUFFIX}"

    def size(self, segment: str) -> int:
        """Returns 0 if the file is gone."""
        try:
            return os.stat(f"{self.directory}/{segment}").st_size  # noqa: PTH116 - faster than Path
        except OSError:
            return 0

    def weight_of(self, segments: Iterable[str]) -> int:
        """The weight that these entries segments add to a job that reads them."""
        return sum(self.size(segment) for segment in segments if segment) // _PACKED_RATIO

    def all_but(self, keep: Set[str]) -> list[Path]:
        found = self.directory.glob(f"*{_SUFFIX}")
        return [path for path in found if path.name not in keep and path.name not in self.bundler.files]

    def _is_sound(self, built: Built) -> bool:
        try:
            for file in built.files:
                if file not in self._verified:
                    self.open(file).verify()
                    self._verified.add(file)
        except SegmentError as error:
            log.warning("%s; building it again", error)
            return False
        return True


def known_bad_lines(state_dir: Path) -> dict[SourceKey, list[int]]:
    """The bad lines that the appliance in this state directory already skips. Empty if that cannot be read."""
    try:
        record = msgspec.msgpack.decode(read_manifest(segments_dir(state_dir)).build_record, type=BuildRecord)
    except (SegmentError, msgspec.DecodeError):
        return {}
    return {key: built.bad_lines for key, built in record.sources}


def delete(paths: list[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
