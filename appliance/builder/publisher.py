"""Making a generation out of a configuration and its sources' segments."""

import asyncio
import logging
from typing import NamedTuple

import msgspec
import xxhash
from msgspec.structs import replace

from appliance import VERSION
from appliance.builder.catalog import sources_of
from appliance.builder.compose import address_ranges, list_entries, naming_of
from appliance.builder.feeds import packed_weight
from appliance.builder.jobs import BuildNames
from appliance.builder.ledger import Built, Ledger, SourceKey
from appliance.builder.naming import Naming
from appliance.builder.shelf import Shelf
from appliance.config.schema import Config
from appliance.errors import OperatorError
from shm.manifest import FILE_NAME, Manifest, WhenAllDown, write_manifest

log = logging.getLogger(__name__)


class Served(NamedTuple):
    """A published generation, and what it was made from."""

    manifest: Manifest
    config: Config
    sources: dict[SourceKey, Built]
    names: Built


async def publish(shelf: Shelf, config: Config, sources: dict[SourceKey, Built], announced: int) -> Served:
    """Write the next generation, or return the shelf's own if that is the same. Not to be run twice at once.

    Writing nothing when nothing changed is what lets a restart serve from a full disk.
    """
    current = shelf.manifest
    generation = max(announced, current.generation if current else 0) + 1
    naming = naming_of(config, sources)
    hosts = [built.segment for key, built in sources.items() if key.kind == "hosts" and built.segment]
    names = await _name_table(shelf, naming, hosts, generation)
    manifest = Manifest(
        generation=generation,
        hash_key=shelf.hash_key,
        names=names.segment,
        lists=list_entries(config, sources),
        host_soa=naming.soa_rrset(naming.negative_ttl),
        block_soa=naming.soa_rrset(config.blocking.ttl),
        when_all_down=WhenAllDown[config.health.unhealthy_policy.upper()],
        lacks_names=any(
            key.kind != "blocklist" and not source.implicit and key not in sources
            for key, source in sources_of(config).items()
        ),
        trusted=address_ranges(config.server.trusted),
        tcp_idle_timeout=float(config.server.tcp_idle_timeout),
        tcp_connections=config.server.tcp_connections,
        ledger=msgspec.msgpack.encode(Ledger(list(sources.items()), names)),
    )
    if current and replace(manifest, generation=generation - 1) == current and shelf.size(FILE_NAME):
        return Served(current, config, sources, names)
    try:
        await asyncio.to_thread(write_manifest, shelf.directory, manifest)
    except OSError as error:
        raise OperatorError(f"cannot write a manifest in {shelf.directory}: {error.strerror}") from None
    shelf.manifest, shelf.names = manifest, names
    return Served(manifest, config, sources, names)


async def _name_table(shelf: Shelf, naming: Naming, hosts: list[str], serial: int) -> Built:
    stamp = xxhash.xxh3_128_hexdigest(msgspec.msgpack.encode((VERSION, naming, hosts)))
    if shelf.names and shelf.names.stamp == stamp and shelf.size(shelf.names.segment):
        return shelf.names
    job = BuildNames(str(shelf.new_path("names")), stamp, hosts, naming, serial, shelf.hash_key)
    built = await shelf.runner.run(job, packed_weight(shelf, [*hosts, *(zone.segment or "" for zone in naming.zones)]))
    for error in built.refused:
        log.error("%s", error)
    return built
