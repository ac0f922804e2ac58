"""Parses DNS questions as people write them, and encodes them as queries for the engine."""

import ipaddress
import struct

from appliance.config.values import DomainName
from appliance.protocol.messages import Question
from appliance.sources.domain_names import parse_address, parse_owner, parse_type
from shm.primitives.rrset import PTR, A
from shm.primitives.wire_names import address_text, reverse_name

_RECURSION_DESIRED = 0x0100


def parse_asked(text: str) -> bytes:
    """Parse the name of a question into wire form. An IP address stands for its reverse name."""
    try:
        return reverse_name(parse_address(text))
    except ValueError:
        return parse_owner(text) if text.startswith("*.") else bytes(DomainName(text))


def parse_subnet(text: str) -> str:
    return str(ipaddress.ip_network(text, strict=False))


def make_question(name: bytes, rtype: int | None, client: str, subnet: str | None) -> Question:
    """Make a question. If `rtype` is None, the type is PTR for a reverse name and A for any other."""
    usual = PTR if name.endswith((b"\x07in-addr\x04arpa\0", b"\x03ip6\x04arpa\0")) else A
    return Question(name, usual if rtype is None else rtype, client, subnet)


def parse_question(name: str, rtype: str | None, subnet: str | None, client: str | None) -> Question:
    asked, number = parse_asked(name.strip()), parse_type(rtype.strip()) if rtype else None
    sender = address_text(parse_address(client.strip())) if client else "127.0.0.1"
    return make_question(asked, number, sender, parse_subnet(subnet.strip()) if subnet else None)


def query_for(question: Question) -> bytes:
    """Encode a question as a DNS query, with an EDNS Client Subnet option if it has a subnet."""
    opt = b""
    if question.subnet:
        network = ipaddress.ip_network(question.subnet)
        option = struct.pack(">HBB", 1 if network.version == 4 else 2, network.prefixlen, 0)
        option += network.network_address.packed[: -(-network.prefixlen // 8)]
        opt = struct.pack(">BHHIHHH", 0, 41, 1232, 0, 4 + len(option), 8, len(option)) + option
    head = struct.pack(">6H", 0, _RECURSION_DESIRED, 1, 0, 0, bool(opt))
    return head + question.name + struct.pack(">2H", question.type, 1) + opt
