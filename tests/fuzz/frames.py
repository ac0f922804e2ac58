"""Fuzzes the frames that AF_XDP receives, against a parser that shares no code with the product's."""

import dns.message

from tests.fuzz.fences import fenced
from tests.rig.frames import Datagram, checksum, parse_frame
from workers.transport.xdp_loop import reply_frame

_REPAIR = 1


class Frames:
    """The first byte says whether to repair the checksums, which few changes would survive, and sizes the reply."""

    words, max_size = [b"\x81\0\0\7", b"\x88\xa8\0\7", b"\x08\0\x45", b"\x86\xdd\x60", b"\x11", b"\xff\xff"], 300

    def __init__(self):
        query = dns.message.make_query("a.test", "A", id=1).to_wire()
        self.seeds = [
            bytes([first]) + Datagram(6 * b"\2", 6 * b"\4", *addresses, 4000, 53, query, tags).frame()
            for first in (0, 1, 255)
            for addresses in (("192.0.2.1", "192.0.2.2"), ("2001:db8::1", "2001:db8::2"))
            for tags in (b"", b"\x81\0\0\7", b"\x88\xa8\0\1\x81\0\0\7")
        ]

    def check(self, data):
        if not data:
            return
        frame = _repaired(data[1:]) if data[0] & _REPAIR else data[1:]
        reply = (1232 * data)[: data[0] * 1232 // 255]
        expected, found = parse_frame(frame, offloaded=True), reply_frame(fenced(frame), fenced(reply))
        assert bool(found) == bool(expected)
        if expected:
            client, payload, back = found
            source = expected.pseudo_header()[:-4]
            assert client.to_bytes(16) == (bytes(10) + b"\xff\xff" + source[: len(source) // 2])[-16:]
            assert payload == expected.payload
            assert parse_frame(back) == expected.reply(reply)
            assert len(back) >= 60


def _repaired(frame):
    """Give IPv4 a right header checksum, and no UDP checksum."""
    at = frame.find(b"\x08\0", 12) + 2
    if at < 2 or len(frame) < at + 28:
        return frame
    header = checksum(frame[at : at + 10] + frame[at + 12 : at + 20]).to_bytes(2)
    return frame[: at + 10] + header + frame[at + 12 : at + 26] + bytes(2) + frame[at + 28 :]
