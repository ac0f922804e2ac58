"""What the local data answers a trusted client, for the page. No upstream is asked."""

import ipaddress

from appliance.protocol.local_answers import local_records
from appliance.protocol.messages import HealthReport
from appliance.protocol.questions import parse_asked
from shm.primitives.rrset import AAAA, PTR, A
from shm.primitives.wire_names import address_text, name_text, reverse_name
from workers.answering.engine import Engine

_MOST_NAMES = 200  # the page asks every few seconds


def host_names(engine: Engine, clients: list[str]) -> dict[str, str]:
    """Return the names of those clients whose addresses have one. A client may also be a network."""
    owners = {each: reverse_name(ipaddress.ip_address(each).packed) for each in clients if "/" not in each}
    return {
        client: name_text(record.rdata)
        for client, owner in owners.items()
        for record in reversed(list(local_records(engine, owner, PTR)))
        if record.type == PTR
    }


def addresses_of(engine: Engine, text: str) -> list[bytes]:
    try:
        name = parse_asked(text)
    except ValueError:
        return []
    return [each.rdata for asked in (A, AAAA) for each in local_records(engine, name, asked) if each.type == asked]


def dead_names(engine: Engine, health: list[HealthReport]) -> list[str]:
    """Return the names that have no address which is up. One without a check is up, and so is a PoP that is a name."""
    alive, down = {each.name for each in health if each.healthy}, {(each.name, each.address) for each in health}
    return [
        name
        for name in list(dict.fromkeys(each.name for each in health if each.name not in alive))[:_MOST_NAMES]
        if all(
            record.type == asked and (name, address_text(record.rdata)) in down
            for asked in (A, AAAA)
            for record in local_records(engine, parse_asked(name), asked)
        )
    ]
