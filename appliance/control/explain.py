"""Why a question gets its answer. The engine decides, as for any query; this only puts its reason into words."""

import asyncio
import struct
from pathlib import Path
from typing import TYPE_CHECKING

from appliance.builder.compose import naming_of
from appliance.builder.entries_segment import EntriesSegment
from appliance.builder.publisher import Served
from appliance.control.messages import Explanation, HealthReport, Question
from appliance.domain_names import WILDCARD_LABEL, address_of_reverse_name, name_text, suffixes
from appliance.errors import OperatorError
from shm.board import Board
from shm.counters import Lane
from shm.entries import Found, Layer, find_entries
from shm.name_table import Role
from shm.rrset import AAAA, CNAME, A
from shm.segment import SegmentError
from workers.addresses import pack_client
from workers.answering.engine import Engine
from workers.answering.view import View

if TYPE_CHECKING:
    from dns.rrset import RRset

_PLACES_SHOWN = 10
_REASONS = {
    "invalid": "this is not a type that can be asked for",
    "unsupported": "zone transfers are not offered",
    "local": "a host or zone has the name",
    "zone": "the zone has no such name",
    "delegated": "the zone delegates the name to other servers",
    "untrusted": "the client is not trusted, and no zone answers for the name",
    "blocked": "a block rule matches",
    "allowed": "an allow rule matches, and there is no other data for the name",
    "unknown": "the name is neither local nor blocked",
}


async def explain(
    directory: Path, served: Served, question: Question, board: Board, health: list[HealthReport]
) -> Explanation:
    import dns.message  # here, as it is slow to import
    import dns.rcode
    import dns.rdatatype

    try:  # all mapped before the first await, after which a newer generation may delete them
        view = View(directory, served.manifest)
        inputs = [memoryview(naming_of(served.config, served.sources).inline)] + [
            EntriesSegment(directory / built.segment).entries
            for key, built in served.sources.items()
            if key.kind in ("hosts", "zone") and built.segment
        ]
    except SegmentError as error:
        raise OperatorError(str(error)) from None
    query = struct.pack(">6H", 0, 0, 1, 0, 0, 0) + question.name + struct.pack(">2H", question.type, 1)
    wire, why = Engine(view, Lane(), board).answer(query, pack_client(question.client), stream=True)
    reply = dns.message.from_wire(wire, one_rr_per_rrset=True)
    by_depth = suffixes(question.name)

    stage = "allowed" if why["stage"] == "unknown" and why["list_number"] >= 0 else why["stage"]
    reason = _REASONS[stage]
    matched = source = None
    if why["matched_depth"] >= 0:
        matched = name_text((WILDCARD_LABEL if why["covers_subdomains"] else b"") + by_depth[why["matched_depth"]])
    if why["list_number"] >= 0:
        source = served.manifest.lists[why["list_number"]].name
        if why["pattern_number"] >= 0:
            matched = view.pattern(why["list_number"], why["pattern_number"]).text
    elif matched:
        owner = by_depth[why["matched_depth"]]
        source = await asyncio.to_thread(_places, inputs, owner, why["covers_subdomains"], question.type) or "[[zone]]"
        reason += "" if reply.answer or stage != "local" else ", but no record of this type"
    elif reply.rcode() == dns.rcode.SERVFAIL:
        reason = "a source of the zone's names has never been read"
    elif stage == "zone" and not reply.rcode():
        reason = "the name exists only because names below it do"
    return Explanation(
        name=name_text(question.name),
        type=dns.rdatatype.to_text(dns.rdatatype.RdataType.make(question.type)),
        client=question.client,
        rcode=dns.rcode.to_text(reply.rcode()),
        answer=_lines(reply.answer),
        authority=_lines(reply.authority),
        stage=stage,
        reason=reason,
        source=source,
        matched=matched,
        zone=name_text(by_depth[why["zone_depth"]]) if why["zone_depth"] >= 0 else None,
        health=[each for each in health if each.name in (matched, name_text(question.name))],
    )


def _lines(records: list["RRset"]) -> list[str]:
    return [record.to_text() for record in records]


def _places(inputs: list[memoryview], owner: bytes, wildcard: bool, qtype: int) -> str:
    """The lines that give `owner` its records, as label:line."""
    address = address_of_reverse_name(owner)
    found = [entry for packed in inputs for entry in find_entries(packed, owner, address)]
    own = [
        each for each in found if each.owner == owner and wildcard == bool(each.role & (Role.STAR | Role.HOSTS_BELOW))
    ]
    top = max((each.layer for each in own), default=0)
    own = [each for each in own if each.layer == top or each.type not in (A, AAAA, CNAME)]
    pointers = [
        each for each in found if each.rdata == address and each.role == Role.HOST and not _hidden(each, inputs)
    ]
    shown = pointers or [each for each in own if each.type == qtype] or own
    return ", ".join(list(dict.fromkeys(f"{each.label}:{each.line}" for each in shown))[:_PLACES_SHOWN])


def _hidden(host: Found, inputs: list[memoryview]) -> bool:
    return host.layer == Layer.SOURCED and any(each.role == Role.HOST for each in find_entries(inputs[0], host.owner))
