"""The zones and lists that come from primaries: their NOTIFY messages, and what `status` says of them."""

import heapq
import logging
import time

from appliance.builder.builder import Builder
from appliance.builder.fetch.feed import Feed
from appliance.builder.fetch.primaries import Primaries
from appliance.builder.fetch.refresh import Following
from appliance.errors import join_errors
from appliance.protocol.messages import SecondaryZoneReport
from appliance.sources.pauses import time_text
from shm.primitives.rrset import SOA
from shm.primitives.wire_names import name_text
from workers.addresses import client_text
from workers.transfers.relay_messages import Relayed, Verdict
from workers.wire.sections import sections_of

log = logging.getLogger(__name__)

_ZONES_LISTED = 100
_NOTIMP, _REFUSED, _NOTAUTH = 4, 5, 9


def answer_notify(request: Relayed, builder: Builder) -> Verdict:
    """It need not be signed, since it only has the zone's primaries asked for their serial."""
    question = sections_of(request.packet, is_skimmed=True).question
    if question[-4:] != SOA.to_bytes(2) + b"\0\1":
        return Verdict(_NOTIMP)
    is_primary = builder.fetcher.place(Primaries).on_notify(question[:-4].lower(), request.client)
    if is_primary:
        return Verdict(0)
    cause = "that is no secondary zone here" if is_primary is None else "that is none of its primaries"
    log.warning("refused a NOTIFY for %s from %s: %s", name_text(question[:-4]), client_text(request.client), cause)
    return Verdict(_NOTAUTH if is_primary is None else _REFUSED)


def secondary_zone_reports(builder: Builder) -> tuple[list[SecondaryZoneReport], int]:
    """Returns those with an error and then those that expire first, and how many there are in all."""
    zones, feeds = (
        builder.fetcher.place(Primaries).zones,
        [feed for feed in builder.feeds.values() if feed.source.origin],
    )

    def urgency(feed: Feed) -> tuple[bool, float]:
        return not feed.errors, zones[feed].copy.expires if feed in zones and zones[feed].copy.head else 0

    return [_report(feed, zones.get(feed)) for feed in heapq.nsmallest(_ZONES_LISTED, feeds, urgency)], len(feeds)


def _report(feed: Feed, zone: Following | None) -> SecondaryZoneReport:
    report = SecondaryZoneReport(feed.key.target, feed.key.kind, join_errors(feed.errors))
    if zone and zone.copy.timers:
        report.serial, report.primary = zone.copy.timers.serial, zone.confirmed_by and str(zone.confirmed_by)
        report.confirmed, report.expires = time_text(zone.copy.confirmed), time_text(zone.copy.expires)
        report.seconds = round(zone.copy.expires - time.time(), 1)
    return report
