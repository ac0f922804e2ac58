from pathlib import Path

from shm.manifest import Manifest
from shm.rules import Pattern

class View:
    @property
    def manifest(self) -> Manifest: ...
    def __init__(self, directory: Path, manifest: Manifest, previous: View | None = None) -> None: ...
    def pattern(self, list_number: int, pattern_number: int) -> Pattern: ...
