"""The listeners' certificate. It is a source, so a renewal is noticed, and the last good pair is kept."""

from collections.abc import Iterable
from pathlib import Path

from appliance.builder.compile.build_record import Built
from appliance.builder.compile.job import Job, Progress
from appliance.builder.plan.discovery import discovery_records
from appliance.builder.plan.kind import Draft, Kind, ManifestFields
from appliance.builder.plan.source import NewVersion, Source
from appliance.config.schema import Config, Tls
from appliance.config.values import Location
from appliance.sources.pauses import time_text
from appliance.sources.text import Document
from shm import manifest
from shm.segment import Format, write_segment

FORMAT = Format("certificate", 1)  # its head is the manifest's `certificate`


class ReadCertificate(Job):
    cert: Document
    key: Document
    is_renewal: bool  # a first pair is served whatever its dates, since the clock may need DNS to be set

    def run(self, progress: Progress) -> Built:
        from appliance.sources.certificates import read_pair  # imported late, since its library is large

        path, pair = Path(self.path), read_pair(self.cert, self.key, self.is_renewal)
        write_segment(path, FORMAT, pair)
        return Built(path.name, self.stamp, len(pair.chain), notes=[f"valid until {time_text(pair.expires)}"])


class CertificateSource(Source):
    kind = "certificate"
    may_include = True

    def __init__(self, settings: Tls) -> None:
        self._key = str(settings.key or settings.cert)
        super().__init__(Location(str(settings.cert), Path()), variant=(self._key,))

    def job(self, new: NewVersion) -> Job:
        key = Document(self._key, path=self._key)
        return ReadCertificate(new.path, new.stamp, new.documents[0], key, bool(new.last_good))

    def summary(self, version: Built) -> str:
        return ", ".join(version.notes)

    def included_files(self, path: str) -> list[str]:
        return [] if self._key == path else [self._key]


class Certificate(Kind):
    formats = ((CertificateSource.kind, FORMAT),)

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        if config.tls and not any(each.is_encrypted for each in config.server.listen):
            self.warnings = ["[tls] is not used, since server.listen has no tls:// or https://"]

    @staticmethod
    def sources(config: Config) -> Iterable[Source]:
        return [CertificateSource(config.tls)] if config.tls else []

    async def publish(self, draft: Draft) -> ManifestFields:
        for segment in filter(None, (draft.segment_of(source.key) for source in self.sources(self.config))):
            pair = draft.open(segment).head(manifest.Certificate)
            return {"certificate": pair, "discovery": discovery_records(self.config, pair.names)}
        return {}
