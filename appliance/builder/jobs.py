"""The work that makes segments. A job holds only plain data, so a thread or another process can run it."""

from pathlib import Path

import msgspec
import xxhash

from appliance.builder.hosts_segment import Documents, open_hosts, read_hosts, write_hosts
from appliance.builder.ledger import MAX_SAMPLES, Built
from appliance.builder.local_names import Naming, build_nodes
from appliance.sources.blocklist import OWN_NAME, Match, read_blocklist
from appliance.sources.hosts import parse_hosts
from appliance.sources.text import Document, Skip, SourceError
from shm.block_index import BlockIndexWriter
from shm.name_table import write_name_table


class ParseHosts(msgspec.Struct, tag=True):
    path: str
    stamp: str
    documents: list[Document]
    previous: str | None

    def run(self) -> Built:
        """A bad document keeps its previous version, and holds up no other."""
        previous = read_hosts(open_hosts(Path(self.previous))) if self.previous else {}
        documents: Documents = {}
        refused = []
        for document in self.documents:
            digest = b"" if document.path else xxhash.xxh3_128_digest(document.data)
            if known := previous.get(document.label):
                documents[document.label] = known
            if not (known and digest and digest == known[0]):
                try:
                    documents[document.label] = digest, parse_hosts(document)
                except SourceError as error:
                    if document.path:
                        raise
                    refused.append(str(error))
        write_hosts(Path(self.path), documents)
        rules = sum(len(parsed.hosts) for _, parsed in documents.values())
        skipped = [skip for _, parsed in documents.values() for skip in parsed.skipped]
        return Built(
            Path(self.path).name, self.stamp, rules, len(skipped), skipped[:MAX_SAMPLES], refused[:MAX_SAMPLES]
        )


class IndexBlocklist(msgspec.Struct, tag=True):
    path: str
    stamp: str
    documents: list[Document]
    match: Match
    hash_key: bytes
    had_rules: bool

    def run(self) -> Built:
        samples: list[Skip] = []
        skipped = 0
        with BlockIndexWriter(Path(self.path), self.hash_key) as index:
            for document in self.documents:
                for skip in read_blocklist(document, self.match, index):
                    skipped += 1
                    if len(samples) < MAX_SAMPLES:
                        samples.append(skip)
            rules = index.finish()
        unusable = next((skip for skip in samples if not skip.reason.endswith(OWN_NAME)), None)
        if self.had_rules and not rules and unusable:  # such as an error page saved in the list's place
            raise SourceError(f"{unusable.source}:{unusable.line}: {unusable.reason}, and no line makes a rule")
        return Built(Path(self.path).name, self.stamp, rules, skipped, samples)


class BuildNames(msgspec.Struct, tag=True):
    path: str
    stamp: str
    hosts_segments: list[str]
    naming: Naming
    serial: int
    hash_key: bytes

    def run(self) -> Built:
        sourced = (
            host
            for path in self.hosts_segments
            for _, parsed in read_hosts(open_hosts(Path(path))).values()
            for host in parsed.hosts
        )
        nodes, refused = build_nodes(self.naming, sourced, self.serial)
        write_name_table(Path(self.path), self.hash_key, nodes)
        return Built(Path(self.path).name, self.stamp, len(nodes), 0, [], refused[:MAX_SAMPLES])


Job = ParseHosts | IndexBlocklist | BuildNames
