"""Builds and takes apart Ethernet frames with UDP datagrams, sharing no code with the product."""

import struct
from ipaddress import ip_address
from typing import NamedTuple


def checksum(data):
    total = sum(struct.unpack(f">{(len(data) + 1) // 2}H", data + bytes(len(data) % 2)))
    return 0xFFFF - (total % 0xFFFF or 0xFFFF * bool(total))


class Datagram(NamedTuple):
    source_mac: bytes
    destination_mac: bytes
    source: str
    destination: str
    source_port: int
    destination_port: int
    payload: bytes
    tags: bytes = b""

    def reply(self, payload):
        return Datagram(*(self[place] for place in (1, 0, 3, 2, 5, 4)), payload, self.tags)

    def pseudo_header(self):
        addresses = ip_address(self.source).packed + ip_address(self.destination).packed
        return addresses + struct.pack(">HH", 17, 8 + len(self.payload))

    def frame(self, udp_checksum=None, options=b"", fragment=0, protocol=17):
        """`options` are IPv4's, or an IPv6 extension header whose type is `protocol`."""
        head = struct.pack(">3H", self.source_port, self.destination_port, 8 + len(self.payload))
        if udp_checksum is None:
            udp_checksum = checksum(self.pseudo_header() + head + bytes(2) + self.payload) or 0xFFFF
        body, addresses = options + head + udp_checksum.to_bytes(2) + self.payload, self.pseudo_header()[:-4]
        if len(addresses) == 32:
            packet = struct.pack(">HIHBB", 0x86DD, 6 << 28, len(body), protocol, 64) + addresses + body
        else:
            fields = struct.pack(">BxHHHBB", 0x45 + len(options) // 4, 20 + len(body), 1, fragment, 64, protocol)
            packet = b"\x08\0" + fields + checksum(fields + addresses + options).to_bytes(2) + addresses + body
        return self.destination_mac + self.source_mac + self.tags + packet


def parse_frame(frame, offloaded=False):
    """Return the frame's datagram, or None unless all its lengths and checksums are right.

    With `offloaded`, the UDP checksum may also be that of the pseudo-header, or under IPv4 be absent.
    """
    at = 12
    while at < 20 and frame[at : at + 2] in (b"\x81\0", b"\x88\xa8"):
        at += 4
    kind, packet = frame[at : at + 2], frame[at + 2 :]
    if kind == b"\x08\0" and len(packet) >= 20:
        version, size, fragment, protocol, source, destination = struct.unpack_from(">BxH2xHxB2x4s4s", packet)
        start, is_sound = 20, version == 0x45 and not fragment & 0x3FFF and not checksum(packet[:20])
    elif kind == b"\x86\xdd" and len(packet) >= 40:
        version, size, protocol, source, destination = struct.unpack_from(">B3xHBx16s16s", packet)
        start, size, is_sound = 40, size + 40, version >> 4 == 6
    else:
        return None
    udp = packet[start:size]
    if not is_sound or protocol != 17 or size > len(packet) or len(udp) < 8 or int.from_bytes(udp[4:6]) != len(udp):
        return None
    *ports, _, given = struct.unpack_from(">4H", udp)
    addresses = str(ip_address(source)), str(ip_address(destination))
    found = Datagram(frame[6:12], frame[:6], *addresses, *ports, udp[8:], frame[12:at])
    if not given:
        return found if offloaded and start == 20 else None
    is_partial = offloaded and given == 0xFFFF - checksum(found.pseudo_header())
    return found if is_partial or not checksum(found.pseudo_header() + udp) else None
