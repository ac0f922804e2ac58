from pathlib import Path

from shm.manifest import Manifest

class View:
    @property
    def manifest(self) -> Manifest: ...
    def __init__(self, directory: Path, manifest: Manifest, previous: View | None = None) -> None: ...
