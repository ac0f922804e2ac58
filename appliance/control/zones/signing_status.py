"""How each signed zone stands, for `status`, `check`, the metrics and the log."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from typing import NamedTuple

from appliance.builder.compile.build_record import Built
from appliance.builder.kinds.dnssec import Dnssec
from appliance.builder.plan.online_zones import OnlineZone
from appliance.builder.publish.publication import Served
from appliance.keys.public import dnskey_of, tag_of
from appliance.keys.replaced import keys_set_aside
from appliance.protocol.messages import SignedZoneReport
from appliance.sources.pauses import time_text
from shm.primitives.wire_names import name_text

log = logging.getLogger(__name__)

MAX_LISTED = 100
NOT_VALID_YET = "signatures in its file are not valid before"
_SHORTEST_PAUSE, _LONGEST_PAUSE = 1, 60
_REPLACED = (
    "other keys from the store have replaced those that it was signed with, which are now in {}; if the parent's DS is"
    " theirs, bring them back with `dnssec import --replace`; then delete that directory"
)


class SignedZones(NamedTuple):
    listed: list[SignedZoneReport]  # the worst first
    total: int

    @property
    def errors(self) -> list[str]:
        return [f"zone {each.name}: {each.error}" for each in self.listed if each.error]


def signed_zone_reports(served: Served | None, store_error: str | None = None) -> SignedZones:
    """`store_error` says why keys could not be written. Only some of the zones with nothing to say get a report."""
    if not served:
        return SignedZones([], 0)
    kind, margin = served.plan.kind(Dnssec), served.plan.config.dnssec.expiry_warning
    reports = {apex: _of_file(apex, built, margin) for apex, built in kind.soonest_files(MAX_LISTED)}
    aside = keys_set_aside(served.plan.config.server.state_dir) if kind.online else {}
    falling_through = {zone.name for zone in served.plan.zones if zone.falls_through} if kind.online else set()
    online, quiet = list[OnlineZone](), list[OnlineZone]()
    for each in kind.online:
        if (apex := each.zone.apex) in kind.files and each.sign:
            report = reports[apex] = _of_file(apex, kind.files[apex], margin)
            report.error = report.error or _why_file_is_served(each)
        elif apex not in kind.files and not each.is_covered and (each.sign or each.is_signed or each.is_keyless):
            (quiet if _is_quiet(each) and not (aside and each.zone.id in aside) else online).append(each)
    listed = list(reports.values())
    for each in online + quiet[:MAX_LISTED]:
        listed.append(report := _of_online(each, store_error))
        if directory := aside.get(each.zone.id):
            report.error = report.error or _REPLACED.format(directory)
        if each.is_signed and each.zone.apex in falling_through:
            report.warning = "; ".join(filter(None, [report.warning, "it does not fall through while it is signed"]))
    listed.sort(key=lambda each: (not each.error, not each.warning, each.state == "signed", each.seconds or 0))
    return SignedZones(listed[:MAX_LISTED], len(kind.files) + len(online) + len(quiet))


async def log_troubles(reports: Callable[[], SignedZones], wake: asyncio.Event) -> None:
    """Logs each warning and error once. Signatures run out while nothing is published, so it also looks by itself."""
    logged: set[tuple[str, str | None]] = set()
    while True:
        wake.clear()
        listed = reports().listed
        troubles = {(each.name, each.error or each.warning): each for each in listed if each.error or each.warning}
        for (name, text), report in troubles.items():
            if (name, text) not in logged:
                log.log(logging.ERROR if report.error else logging.WARNING, "zone %s: %s", name, text)
        logged = set(troubles)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(wake.wait(), _LONGEST_PAUSE if listed else None)
        await asyncio.sleep(_SHORTEST_PAUSE)


def skip_text(built: Built) -> str:
    """The first remark on a signed file, such as that an RRset has no signature."""
    return built.samples[0].text


def _is_quiet(zone: OnlineZone) -> bool:
    is_sound = zone.held and not zone.held.error and not zone.held.is_lost
    return bool(is_sound and zone.phase and zone.phase.state == "signed" and zone.sign is not False)


def _of_file(apex: bytes, built: Built, margin: float) -> SignedZoneReport:
    moment, left = time_text(built.signed_until), round(built.signed_until - time.time())
    report = SignedZoneReport(name_text(apex), "file", expires=moment, seconds=left)
    if left <= 0:
        report.error = f"signatures in its file expired at {moment}; sign it again"
    elif built.signed_from > time.time():
        report.error = f"{NOT_VALID_YET} {time_text(built.signed_from)}"
    elif left <= margin:
        report.warning = f"signatures in its file expire at {moment}; sign it again"
    elif built.samples:
        report.warning = skip_text(built)
    return report


def _why_file_is_served(zone: OnlineZone) -> str:
    if zone.held and zone.held.error:
        return f"its file's signatures are served, since its keys in the store cannot be used: {zone.held.error}"
    if not zone.is_known:
        return "its file's signatures are served, since the store's keys have never been read"
    return (
        "its file's signatures are served although sign is true, since a new key would not match the parent's DS;"
        " bring its keys with `dnssec import`, or give it a file without signatures"
    )


def _of_online(zone: OnlineZone, store_error: str | None) -> SignedZoneReport:
    held, phase = zone.held, zone.phase
    if not (zone.is_signed and held and phase):
        report = SignedZoneReport(zone.zone.name, "keyless" if zone.is_keyless else "unsigned")
        cause = (
            f"its keys in the store cannot be used: {held.error}" if held else "the store's keys have never been read"
        )
        if zone.is_keyless:
            report.error = f"{cause}; without last good keys, queries for signatures get SERVFAIL"
        elif store_error:
            report.error = f"it is not signed, since its new key cannot be stored: {store_error}"
        return report
    tags = [tag_of(dnskey_of(key)) for key in phase.published]
    report = SignedZoneReport(
        zone.zone.name, phase.state, keys=tags, until=time_text(phase.until) if phase.until else None
    )
    if held.error:
        report.error = f"its last good keys sign, since those in the store cannot be used: {held.error}"
    elif held.is_lost and store_error:
        report.error = f"the store has lost its keys, and they cannot be written back: {store_error}"
    if phase.state in ("awaiting-ds", "awaiting-removal"):
        report.warning = phase.text
    elif zone.sign is False and phase.state != "unsigning":
        report.warning = "it is still signed, since it has keys; set sign = true, or end that with `dnssec unsign`"
    elif zone.sign and phase.state == "unsigning":
        report.warning = "signing is to end, and sign is still true here, so it would then get a new key"
    return report
