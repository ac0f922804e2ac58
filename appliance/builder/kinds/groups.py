"""Groups of clients. Their networks become a routing trie, with each group in the place of a PoP."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import msgspec
import xxhash

from appliance.builder.compile.build_record import Built
from appliance.builder.compile.job import Job, Progress
from appliance.builder.plan.address_ranges import address_ranges, first_outside
from appliance.builder.plan.kind import Draft, Kind, ManifestFields
from appliance.builder.plan.server_sets import for_private_names, set_id
from appliance.config.schema import Config, Group
from appliance.errors import quoted
from appliance.sources.routes import PACKED_RULE
from shm.board.counters import Transport
from shm.manifest import GroupEntry, id_digest
from shm.routes import trie
from shm.routes.trie_writer import write_route_trie
from workers.addresses import client_text

_SAFE_ID_LENGTH = 8
_RULES_A_BYTE = 4  # so many bytes of packed rules take as long as parsing one byte of text


class BuildGroupTrie(Job):
    rules: bytes

    def run(self, progress: Progress) -> Built:
        path = Path(self.path)
        write_route_trie(path, self.rules, [])
        return Built(path.name, self.stamp, len(self.rules) // PACKED_RULE.size)


class Groups(Kind):
    """The groups are numbered from 1. Group 0 has the clients that are in none."""

    formats = (("groups", trie.FORMAT),)

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._entries = msgspec.msgpack.encode([_entry(config, group) for group in config.group])
        self._rules = b"".join(sorted(set(_packed_rules(config.group))))
        self._stamp = xxhash.xxh3_128_hexdigest(self._rules)
        self.warnings = list(_warnings(config))

    async def publish(self, draft: Draft) -> ManifestFields:
        if not self.config.group:
            return {}
        for group in self.config.group:
            draft.count_group(str(group.name))
        if not self._rules:
            return {"groups": self._entries}
        job = partial(BuildGroupTrie, rules=self._rules)
        built = await draft.derive("groups", self._stamp, len(self._rules) // _RULES_A_BYTE, job)
        return {"groups": self._entries, "group_trie": built.segment}


def _entry(config: Config, group: Group) -> GroupEntry:
    forward, named = config.forward, group.blocklists
    lists = None if named is None else [at for at, each in enumerate(config.blocklist) if each.label in named]
    urls = forward.upstreams if group.upstreams is None else group.upstreams
    servers = set_id(forward, urls), set_id(forward, for_private_names(forward, urls))
    return GroupEntry(
        str(group.name), lists, *servers, group.queries_per_second, [id_digest(each.encode()) for each in group.ids]
    )


def _packed_rules(groups: list[Group]) -> Iterator[bytes]:
    for number, group in enumerate(groups, 1):
        for network in group.clients:
            yield PACKED_RULE.pack(len(network.first), network.first, network.length, number, 0, 0)


def _warnings(config: Config) -> Iterator[str]:
    named = {name for group in config.group for name in group.blocklists or ()}
    for settings in config.blocklist:
        if not settings.everyone and settings.label not in named:
            yield f"list {quoted(settings.label)} is not for everyone, and no [[group]] names it"
    trusted = address_ranges(config.server.trusted)
    takes_ids = any(each.role.transport != Transport.TCP for each in config.server.listen)
    for group in config.group:
        if group.ids and not takes_ids:
            yield f"group {quoted(group.name)} has ids, and server.listen has no tls://, https:// or http:// for them"
        if any(len(each) < _SAFE_ID_LENGTH for each in group.ids):
            yield (
                f"group {quoted(group.name)} has an id of fewer than {_SAFE_ID_LENGTH} characters;"
                " whoever guesses it is trusted"
            )
        if stranger := next(
            filter(None, (first_outside(each, trusted) for each in address_ranges(group.clients))), None
        ):
            yield (
                f"group {quoted(group.name)} has clients that are not in server.trusted, such as"
                f" {client_text(stranger)}; they get only the zones"
            )
