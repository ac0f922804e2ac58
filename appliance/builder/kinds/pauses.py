"""Pauses of blocking. Each has its end with it, so the workers end it by themselves."""

from collections.abc import Iterable
from pathlib import Path

from appliance.builder.compile.build_record import Built
from appliance.builder.compile.job import Job, Progress
from appliance.builder.plan.kind import Draft, Kind, ManifestFields
from appliance.builder.plan.source import NewVersion, Source, in_store
from appliance.config.schema import Config
from appliance.sources.pauses import decode_pause
from appliance.sources.text import MAX_SAMPLES, Document
from appliance.store.layout import layout_of
from shm.segment import Format, write_segment

FORMAT = Format("pauses", 1)  # its head is the manifest's `pauses`


class ReadPauses(Job):
    documents: list[Document]

    def run(self, progress: Progress) -> Built:
        path, pauses, refused = Path(self.path), dict[str, float](), list[str]()
        for document in self.documents:
            try:
                pause = decode_pause(document.data)
            except ValueError as error:
                refused.append(f"{document.label}: {error}")
            else:
                pauses[pause.group] = pause.until
        write_segment(path, FORMAT, pauses)
        return Built(path.name, self.stamp, len(pauses), refused=refused[:MAX_SAMPLES])


class PausesSource(Source):
    kind = "pauses"
    is_listed = False

    def job(self, new: NewVersion) -> Job:
        return ReadPauses(new.path, new.stamp, new.documents)


class Pauses(Kind):
    formats = ((PausesSource.kind, FORMAT),)

    @staticmethod
    def sources(config: Config) -> Iterable[Source]:
        return [PausesSource(in_store(layout_of(config).pause), implicit=True)]

    async def publish(self, draft: Draft) -> ManifestFields:
        segments = filter(None, (draft.segment_of(source.key) for source in self.sources(self.config)))
        return next(({"pauses": draft.open(segment).head(dict[str, float])} for segment in segments), {})
