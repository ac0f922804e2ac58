"""Chooses an address to stand in for a client that the history has masked."""

import ipaddress

from appliance.builder.plan.address_ranges import address_ranges, without
from appliance.config.schema import Config
from appliance.config.values import Network
from shm.manifest import Ranges
from workers.addresses import client_text

_RECORDED_BITS = {4: 24, 6: 56}  # by IP version, with history.clients = "network"
_EVERYONE = [(bytes(16), 16 * b"\xff")]


def stand_in(config: Config, group: str, masked: str | None) -> str | None:
    """Return an address that is in the group, or in no group if `group` is empty. Return None if there is none.

    `masked` is the first address of the recorded network. An address in that network is preferred, since routes and
    $client rules may depend on it, and then a trusted one.
    """
    members = _members(config, group)
    if masked:
        address = ipaddress.ip_address(masked)
        network = ipaddress.ip_network((address, _RECORDED_BITS[address.version]), strict=False)
        members = _narrowed(members, address_ranges([Network(str(network))]))
    members = _narrowed(members, address_ranges(config.server.trusted))
    return client_text(members[0][0]) if members else None


def _members(config: Config, name: str) -> Ranges:
    """Return the ranges of the group's addresses. An address is in the group with the longest network that has it."""
    own = [each for group in config.group if group.name == name for each in group.clients]
    others = [each for group in config.group if group.name != name for each in group.clients]
    if not name:
        return without(_EVERYONE, address_ranges(others))
    taken: Ranges = []
    for length in {each.length for each in own}:
        ranges = without(address_ranges(each for each in own if each.length == length), taken)
        longer = address_ranges(each for each in others if each.length > length)
        taken = sorted(taken + without(ranges, longer))
    return taken


def _narrowed(ranges: Ranges, preferred: Ranges) -> Ranges:
    """Return the addresses that are in both, or all of `ranges` if there are none."""
    return without(ranges, without(_EVERYONE, preferred)) or ranges
