"""What is wrong with the appliance now, the worst first. The page's badge shows the first."""

from collections.abc import Iterator
from itertools import groupby
from typing import Literal

from msgspec import Struct

from appliance.control.zones.signing_status import NOT_VALID_YET
from appliance.protocol.messages import StatusReport
from shm.manifest import Certificate, Forwarding, Manifest

Level = Literal["failing", "degraded", "notice"]  # some clients get no good answer; none yet; the operator's own doing

_LEVELS = ("failing", "degraded", "notice")
_SHOWN = 3  # of each level and area
_CERTIFICATE_SECONDS = 14 * 86400


class Trouble(Struct, frozen=True):
    level: Level
    area: str
    cause: str


def troubles_of(status: StatusReport, manifest: Manifest | None, dead_names: list[str]) -> list[Trouble]:
    found = [
        *_of_processes(status),
        *_of_upstreams(status, manifest.forwarding if manifest else None),
        *_of_answers(status, dead_names),
        *_of_data(status),
        *_of_expiry(status, manifest.certificate if manifest else None),
    ]
    # The status's own error repeats some of those.
    others = [part for part in (status.error or "").split("; ") if not any(part in each.cause for each in found)]
    found += [Trouble("degraded", "error", "; ".join(others))] if any(others) and others != ["and more"] else []
    found += [
        Trouble("notice", "paused", f"blocking is paused for {each.group or 'all clients'} until {each.until}")
        for each in status.pauses
    ]
    found += [Trouble("notice", "draining", f"{each.name} is drained since {each.since}") for each in status.drained]
    shown = []
    for (level, area), group in groupby(
        sorted(found, key=lambda t: _LEVELS.index(t.level)), lambda t: (t.level, t.area)
    ):
        alike = list(group)
        shown += alike[:_SHOWN] + [Trouble(level, area, f"and {len(alike) - _SHOWN:,} more")] * (len(alike) > _SHOWN)
    return shown


def _of_processes(status: StatusReport) -> Iterator[Trouble]:
    if status.not_ready:
        yield Trouble("failing", "not ready", status.not_ready)
    yield from (Trouble("degraded", "listening", f"the address of {each} is absent") for each in status.absent)
    for xdp in (each for each in status.xdp if each.error):
        yield Trouble("degraded", "XDP", f"no XDP on {xdp.interface}, since {xdp.error}")
    yield from (Trouble("degraded", "recording", each.error) for each in status.recording if each.error)


def _of_upstreams(status: StatusReport, forwarding: Forwarding | None) -> Iterator[Trouble]:
    """Clients get no answer once all the upstreams of one list fail, whether it is the general list or a rule's."""
    failing = {number: each for number, each in enumerate(status.upstreams) if not each.healthy}
    lists = map(set, forwarding.server_sets) if forwarding else []
    without_spare = {number for each in lists if each <= failing.keys() for number in each}
    for number, each in failing.items():
        yield Trouble(
            "failing" if number in without_spare else "degraded", "upstreams", f"{each.upstream}: {each.error}"
        )


def _of_answers(status: StatusReport, dead_names: list[str]) -> Iterator[Trouble]:
    yield from (Trouble("failing", "health", f"every address of {name} is down") for name in dead_names)
    for each in (each for each in status.health if not each.healthy):
        yield Trouble("degraded", "health", f"{each.address} of {each.name} is down: {each.error}")
    yield from (Trouble("failing", "sets", f"{each.set}: {each.error}") for each in status.sets if each.error)


def _of_data(status: StatusReport) -> Iterator[Trouble]:
    if status.etcd and status.etcd.error:
        yield Trouble("degraded", "etcd", status.etcd.error)
    for zone in status.secondary_zones:
        if (zone.seconds or 0) <= 0:
            state = "has no copy yet" if zone.seconds is None else "has expired"
            yield Trouble("failing", "transfers", ": ".join(filter(None, [f"{zone.name} {state}", zone.error])))
        elif zone.error:
            yield Trouble("degraded", "transfers", zone.error)
    for secondary in (each for each in status.secondaries if each.error or each.refused_count):
        cause = secondary.error or "it refuses NOTIFY"
        yield Trouble("degraded", "transfers", f"secondary {secondary.address}: {cause}")
    told = [each for each in (status.etcd and status.etcd.error, *(z.error for z in status.secondary_zones)) if each]
    for error in (each.error for each in status.sources if each.error):
        if not any(each in error for each in told):
            yield Trouble("degraded", "sources", error)


def _of_expiry(status: StatusReport, certificate: Certificate | None) -> Iterator[Trouble]:
    if wrong := [part for part in (status.error or "").split("; ") if part.startswith("the certificate ")]:
        yield Trouble("failing", "certificate", wrong[0])
    elif status.certificate and certificate and status.certificate.seconds < _margin_of(certificate):
        yield Trouble("degraded", "certificate", f"the certificate expires at {status.certificate.expires}")
    for zone in status.signed_zones:
        if cause := zone.error or zone.warning:
            is_bogus = zone.state == "keyless" or (zone.seconds is not None and zone.seconds <= 0)
            is_bogus |= cause.startswith(NOT_VALID_YET)
            yield Trouble("failing" if is_bogus else "degraded", "signatures", f"zone {zone.name}: {cause}")


def _margin_of(certificate: Certificate) -> float:
    """One that lasts only days is not overdue for most of them."""
    return min(_CERTIFICATE_SECONDS, (certificate.expires - certificate.begins) / 4)
