"""The manifest: which segments make up one generation, and the settings that go with them.

The fields' names are stored. A field that was renamed keeps its stored name through `msgspec.field(name=...)`.
"""

import hashlib
import os
from enum import IntEnum
from pathlib import Path

import msgspec

from shm.blocklist.rules import Mode
from shm.segment import Format, Segment, write_segment

FORMAT = Format("manifest", 2)
FILE_NAME = "manifest"

Ranges = list[tuple[bytes, bytes]]  # each range's first and last address; sorted, disjoint, IPv4 mapped into IPv6


class WhenAllDown(IntEnum):
    """How to answer when all of a name's addresses are down. workers/answering/view.pxd repeats these numbers."""

    RETURN_ALL = 0
    RETURN_EMPTY = 1
    FALLTHROUGH = 2


class ListEntry(msgspec.Struct, frozen=True):
    """One allow or block list. Its answers are here and not in its index, so changing them rebuilds nothing."""

    name: str
    segment: str
    allows: bool  # all its rules are allow rules
    mode: Mode
    forces_mode: bool  # `mode` also overrides the modes of individual rules
    ipv4: bytes  # the sinkhole addresses, encoded as RRsets like the manifest's SOAs
    ipv6: bytes
    label_slot: int = msgspec.field(name="tally")
    position: int = -1  # among the configured lists, by which groups name it; -1 if it applies to every group
    everyone: bool = True  # it applies to the clients whose group names no lists, or who have none
    rewrite_slot: int = 0  # the label slot that counts its rewrites


class GroupEntry(msgspec.Struct, frozen=True):
    name: str
    lists: list[int] | None  # their positions; None for those that are for everyone
    servers: int  # the ids of its general upstreams, and of those of them that may be asked for private names
    private_servers: int
    queries_per_second: int  # of each client; 0 for no limit
    ids: list[int] = []  # their digests, from `id_digest`


class RouteEntry(msgspec.Struct, frozen=True):
    """The names of one route's two segments: its routing trie and its PoPs' addresses."""

    table: str
    pops: str


class UpstreamEntry(msgspec.Struct, frozen=True):
    label: str
    transport: str  # udp, tcp, tls or https
    host: str
    port: int
    path: str
    name: str  # the name that its TLS certificate must have
    # The label slots for its queries, failures and latency, and for when it last failed and when it was found to loop.
    # Those two are 0 once that is over. Times are in milliseconds on the monotonic clock.
    label_slots: tuple[int, ...] = msgspec.field(name="tallies")
    answered_slot: int = 0  # for when it last answered


class Forwarding(msgspec.Struct, frozen=True):
    upstreams: list[UpstreamEntry]
    server_sets: list[list[int]] = msgspec.field(name="groups")  # each is a list of indexes into `upstreams`
    domains: bytes  # maps each suffix, including the root, to its set; MessagePack, decoded only when it changes
    timeout: float
    ca: str | None
    min_ttl: int
    max_ttl: int
    stale: int  # for how many seconds an expired answer may still be served
    salt: int  # mixed into cache keys, so that answers cached under other upstreams or domains are not found
    bootstrap: list[int] = []  # indexes into `upstreams`: the servers that find the addresses of the others
    ca_data: bytes = b""  # what the file `ca` held at the last reload
    system_ca_stamp: str = ""  # without `ca`: changes when the system's authorities have changed by a reload
    set_ids: list[int] = []  # of `server_sets`; shm/domain_rules.py describes them
    private_id: int = 0  # that of the general upstreams that may be asked for private names
    private_addresses: Ranges = []  # those that rebinding protection drops
    nxdomain_addresses: Ranges = []


class SetEntry(msgspec.Struct, frozen=True):
    """A pair of firewall sets, and the domains whose addresses go into them."""

    backend: str
    table: str
    ipv4: str | None
    ipv6: str | None
    margin: int  # seconds for which an address stays in the set after its TTL has run out
    domains: bytes  # a set of names in wire form, as MessagePack
    segments: list[str]  # blocklist indexes that hold more domains


class Tsig(msgspec.Struct, frozen=True):
    name: bytes
    algorithm: str
    secret: bytes


class TransferPolicy(msgspec.Struct, frozen=True):
    allowed: Ranges
    key: bytes  # the name of the key that a request must be signed with, or empty


class Transfers(msgspec.Struct, frozen=True):
    allowed: Ranges  # the clients that may transfer any zone
    key: Tsig | None  # that of the zones that have no policy of their own
    max_addresses: int
    allows_unsigned: bool = False
    other_keys: list[Tsig] = []
    policies: list[TransferPolicy] = []  # if some zone has its own; the first is then for the other zones
    zones: dict[int, int] = {}  # the number of each such zone's policy, by its id

    @property
    def all_keys(self) -> list[Tsig]:
        return [self.key, *self.other_keys] if self.key else self.other_keys


class Limits(msgspec.Struct, frozen=True):
    responses_per_second: int  # 0 for no limit
    slip: int
    cookie_secret: bytes
    tcp_idle_timeout: float
    tcp_connections: int


class Certificate(msgspec.Struct, frozen=True):
    """A certificate and its key, in DER, that are known to belong together."""

    chain: list[bytes]
    key: bytes
    names: list[str]  # the DNS names that it is for
    begins: int  # in Unix seconds
    expires: int


class OnlineSigning(msgspec.Struct, frozen=True):
    max_ttl: int
    lifetime: int
    per_second: int
    cache_size: int


class SignedZones(msgspec.Struct, frozen=True):
    table: str  # the segment that shm/dnssec/zones.py describes
    chains: list[str]  # their segments
    has_nsec3: bool
    online: OnlineSigning | None = None  # if any zone is signed online
    key_ring: str = ""  # the segment of the last good keys, which only the builder reads


class Drains(msgspec.Struct, frozen=True):
    """What is taken out of answers, each with the Unix time at which it was. The store has the same, as JSON."""

    pops: dict[str, int] = {}
    addresses: dict[str, int] = {}


class Manifest(msgspec.Struct, frozen=True):
    generation: int
    hash_key: bytes  # shared by every segment, so that a query's name is hashed once
    names: str  # the name table's segment
    serials: str  # the segment of the zones' serials; empty if there are no zones
    lists: list[ListEntry]
    routes: list[RouteEntry]
    soa: bytes  # the SOA of reverse zones, also used in NODATA answers for a host outside every zone
    ns: bytes
    block_soa: bytes
    when_all_down: WhenAllDown
    lacks_names: bool  # a source of local names has never been read; `unread_types` says what it may add
    trusted: Ranges
    forwarding: Forwarding | None
    sets: list[SetEntry]
    transfers: Transfers
    limits: Limits
    slot_labels: list[tuple[str, str]] = msgspec.field(name="tallies")  # the metric and label of each label slot
    build_record: bytes = msgspec.field(name="ledger")  # what the builder made the segments from
    names_base: str = ""  # if `names` is an overlay, the segment of the table under it
    journal: list[str] = []  # its segments
    forwards_other_types: bool = False  # outside zones, a type that a local name lacks is left to the later stages
    has_one_pointer: bool = False  # outside zones, an address has only the first of its hosts' PTR records
    domain_rules: bytes = b""  # shm.domain_rules.DomainRules as MessagePack, decoded only when it changes
    groups: bytes = b""  # likewise, a list of GroupEntry
    group_trie: str = ""  # a routing trie's segment, which has a group's number in place of each PoP's
    group_slots: list[str] = []  # the group that each slot of the groups' counters is for
    pauses: dict[str, float] = {}  # the Unix time until which each group's blocking is paused; "" stands for all
    proxies: Ranges = []
    certificate: Certificate | None = None
    discovery: bytes = b""  # the encoded SVCB records of _dns.resolver.arpa
    signed_zones: SignedZones | None = None
    identity: bytes = b""
    takes_updates: bool = False  # some zone does
    primaries: Ranges = []  # the addresses that may send NOTIFY for some zone
    max_answers: int = 0  # of a host; 0 for all
    drains: Drains = msgspec.field(default_factory=Drains)
    # With `lacks_names`, the types of records that the unread sources may add to the zones that are served. Each is
    # below 64, and None stands for all types.
    unread_types: list[int] | None = None


def id_digest(lower_case_id: bytes) -> int:
    """Return what stands for a client's id outside the configuration. It is never 0, which means no id."""
    return int.from_bytes(hashlib.blake2s(lower_case_id, digest_size=8, person=b"clientid").digest()) or 1


def read_manifest(directory: Path) -> Manifest:
    segment = Segment(directory / FILE_NAME, FORMAT)
    segment.verify()
    return segment.head(Manifest)


def write_manifest(directory: Path, manifest: Manifest) -> None:
    """Replace the manifest so that a crash at any point leaves one whole generation, the old or the new."""
    draft = directory / f"{FILE_NAME}.draft"
    write_segment(draft, FORMAT, manifest)
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)  # the new segments' names, before anything points at them
        draft.replace(directory / FILE_NAME)
        os.fsync(descriptor)  # the rename, before the old segments are deleted
    finally:
        os.close(descriptor)
