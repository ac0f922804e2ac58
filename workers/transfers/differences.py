"""Finds what has changed in a zone since one of its serials (RFC 1995).

The journal gives the name table as it was then. Both tables are asked for the records at the names that have changed.
"""

from collections.abc import Generator, Iterator

from shm.board.board import Board
from shm.names.changes import bearing_on, with_nodes
from shm.names.journal import Step
from shm.names.table import Pseudo, Role
from shm.primitives.rrset import AAAA, NS, A
from shm.primitives.wire_names import address_of_reverse_name, suffixes
from workers.answering.view import View
from workers.transfers.contents import Record, RRsets, ZoneContents

# A change in these roles may change which records patterns generate for names that have not changed themselves.
_PATTERN_ROLES = Role.PATTERNS | Role.GENERATOR
_BORDER_ROLES = Role.CUT | Role.REDIRECT | Role.HOSTS_BELOW
_SPECIAL_ROLES = _PATTERN_ROLES | _BORDER_ROLES | Role.ZONE | Role.OPEN_ZONE
_MAX_NAMES = 10_000  # nothing is sent until all are compared, and a secondary may wait only five seconds
_NAMES_A_TURN = 8
_SORTED_A_TURN = 64


def difference(new: ZoneContents, board: Board, serial: int) -> Generator[None, None, list[Record] | None]:
    """Returns what an IXFR has between its first and its last SOA, or None if the whole zone must be sent.

    `new` must have found its blocks. This yields now and then, so the caller can let other tasks run.
    """
    view, steps = new.view, list[Step]()
    for segment in view.journal:
        steps += segment.head(list[Step])
        yield None
    zone = new.zone_id
    start = max((at for at, step in enumerate(steps) if step.serials.get(zone) == serial), default=None)
    if start is None or new.is_classless:  # a classless zone is small, and its overrides are stored elsewhere
        return None
    table, owners = with_nodes(view.names, view.manifest.hash_key, [step.nodes for step in steps[start:]])
    old = ZoneContents(View(view.directory, view.manifest, view, table), board, new.apex)
    if not (old.soa and new.soa):
        return None
    old.blocks, old.generating, changed = new.blocks, new.generating, {new.apex}
    for at in range(0, len(owners), _SORTED_A_TURN):
        some = owners[at : at + _SORTED_A_TURN]
        inside, special = bearing_on(table, view.names, view.manifest.hash_key, some, new.apex, _SPECIAL_ROLES)
        for owner in special:
            roles = _PATTERN_ROLES | (_BORDER_ROLES if owner in inside and (new.blocks or new.generating) else 0)
            if _shape(old.rrsets_of(owner), roles) != _shape(new.rrsets_of(owner), roles):
                return None
        for names in map(suffixes, inside):  # with the names above it, since it may be a child zone's glue
            changed.update(names[names.index(new.apex) :])
        if len(changed) > _MAX_NAMES:
            return None
        yield None
    deleted, added = list[Record](), list[Record]()
    for number, owner in enumerate(sorted(changed)):
        before, now = dict.fromkeys(_records_at(old, owner)), dict.fromkeys(_records_at(new, owner))
        deleted += (record for record in before if record not in now)
        added += (record for record in now if record not in before)
        if not number % _NAMES_A_TURN:
            yield None
    old_soa = old.soa._replace(rdata=old.soa.rdata[:-20] + serial.to_bytes(4) + old.soa.rdata[-16:])
    return [old_soa, *deleted, new.soa, *added]


def _shape(rrsets: RRsets, roles: int) -> RRsets:
    """Return the RRsets in these roles, and the one that makes the node a zone's apex."""
    return [rrset for rrset in rrsets if rrset[0] & roles or rrset[1] == Pseudo.ZONE_ID]


def _records_at(zone: ZoneContents, owner: bytes) -> Iterator[Record]:
    """Yield the records that the owner's node adds to a transfer, and those that patterns give its name."""
    yield from zone.stored(owner)
    if owner == zone.apex:
        yield from zone.ask(owner, NS)[0]
    if zone.blocks and (address := address_of_reverse_name(owner)) and any(address in each for each in zone.blocks):
        yield from zone.pointers(address)
    for rtype in (A, AAAA) if zone.generating else ():
        found = zone.from_patterns(owner, rtype)
        yield from (record for record in found if any(record.rdata in each for each in zone.generating))
