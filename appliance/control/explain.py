"""Why a question gets its answer. The engine decides, as for any query; this only puts its reason into words."""

import asyncio
import struct
from pathlib import Path

import dnslib

from appliance.builder.compose import naming_of
from appliance.builder.hosts_segment import open_hosts, read_hosts
from appliance.builder.local_names import has_pointer
from appliance.builder.publisher import Served
from appliance.control.messages import Explanation, Question
from appliance.domain_names import WILDCARD_LABEL, name_text, reverse_name, suffixes
from appliance.errors import OperatorError
from appliance.sources.hosts import Host
from shm.counters import Lane
from shm.segment import Segment, SegmentError
from workers.addresses import pack_client
from workers.answering.engine import Engine
from workers.answering.view import View

_PLACES_SHOWN = 10
_REASONS = {
    "invalid": "this is not a type that can be asked for",
    "unsupported": "zone transfers are not offered",
    "local": "a host or zone has the name",
    "zone": "the zone has no such name",
    "untrusted": "the client is not trusted, and no zone answers for the name",
    "blocked": "a block rule matches",
    "allowed": "an allow rule matches, and there is no other data for the name",
    "unknown": "the name is neither local nor blocked",
}


async def explain(directory: Path, served: Served, question: Question) -> Explanation:
    try:  # all mapped before the first await, after which a newer generation may delete them
        engine = Engine(View(directory, served.manifest), Lane())
        hosts = [open_hosts(directory / built.segment) for key, built in served.sources.items() if key.kind == "hosts"]
    except SegmentError as error:
        raise OperatorError(str(error)) from None
    query = struct.pack(">6H", 0, 0, 1, 0, 0, 0) + question.name + struct.pack(">2H", question.type, 1)
    wire, why = engine.answer(query, pack_client(question.client), stream=True)
    reply = dnslib.DNSRecord.parse(wire)
    by_depth = suffixes(question.name)

    stage = "allowed" if why["stage"] == "unknown" and why["list_number"] >= 0 else why["stage"]
    reason = _REASONS[stage]
    matched = source = None
    if why["matched_depth"] >= 0:
        matched = (WILDCARD_LABEL if why["covers_subdomains"] else b"") + by_depth[why["matched_depth"]]
    if why["list_number"] >= 0:
        source = served.manifest.lists[why["list_number"]].name
    elif matched:
        source = await asyncio.to_thread(_places_of, matched, served, hosts) or "[[zone]]"
        reason += "" if reply.rr else ", but no record of this type"
    elif stage == "zone" and not reply.header.rcode:
        reason = "the name exists only because names below it do"
    return Explanation(
        name=name_text(question.name),
        type=str(dnslib.QTYPE.get(question.type, f"TYPE{question.type}")),
        client=question.client,
        rcode=dnslib.RCODE[reply.header.rcode],
        answer=[" ".join(record.toZone().split()) for record in reply.rr],
        authority=[" ".join(record.toZone().split()) for record in reply.auth],
        stage=stage,
        reason=reason,
        source=source,
        matched=name_text(matched) if matched else None,
        zone=name_text(by_depth[why["zone_depth"]]) if why["zone_depth"] >= 0 else None,
    )


def _places_of(owner: bytes, served: Served, segments: list[Segment]) -> str:
    """The lines that give `owner` its records, as label:line."""
    reverse = owner.endswith(b"\x04arpa\0")

    def gives(host: Host) -> bool:
        return host.owner == owner or (reverse and has_pointer(host) and reverse_name(host.address) == owner)

    inline = naming_of(served.config).inline
    hidden = {host.owner for host in inline}
    places = [f"hosts.inline:{host.line}" for host in inline if gives(host)]
    for segment in segments:
        for label, (_, parsed) in read_hosts(segment).items():
            places += [f"{label}:{host.line}" for host in parsed.hosts if gives(host) and host.owner not in hidden]
    return ", ".join(list(dict.fromkeys(places))[:_PLACES_SHOWN])
