"""Fuzzes upstream replies. Each is parsed, used to answer the waiting query, cached, aged, and served stale.

The first byte of an input holds the flag bits below, and the rest is the reply. The question is taken from the reply.
"""

import itertools
import struct
from typing import NamedTuple

import dns.exception
import dns.rdata
import dns.wire

from shm.board.cache import HEAD_BYTES
from tests.fuzz import clock
from tests.fuzz.fences import fenced
from tests.fuzz.messages import check_envelope, question_end
from tests.fuzz.served import MAX_TTL, MIN_TTL, STALE_SECONDS, TRUSTED, Served, query_for
from tests.rig.upstream import SOA, reply_to
from workers.forwarding.answers import Fault, as_stale, firewall_records, is_fresh, read_reply

_DO, _CD, _STREAM, _THROUGH_ALIAS = 1, 2, 4, 8
_ALIAS = b"\3out\1z\4test\0"  # a local CNAME of www.up.test
_WITH_NAMES = {2, 5, 6, 12, 15, 17, 18, 21, 24, 26, 33, 35, 36, 39, 46}
_OBSOLETE = {3, 4, 7, 8, 9, 14, 30}  # these types hold names too, but dnspython cannot parse them
_SIGNATURE = "RRSIG {} 13 2 60 20300101000000 20200101000000 1 test. AAAA"
_SEEDS = [
    ("A", {"answer": "@ 60 A 192.0.2.1; @ 9 A 192.0.2.2", "additional": "ns.test. 60 A 192.0.2.3"}),
    ("AAAA", {"answer": "b.test. 60 AAAA ::1; @ 60 CNAME a.test.; a.test. 60 CNAME b.test.", "flags": "AD"}),
    ("A", {"answer": "up.test. 60 DNAME b.test.; @ 60 CNAME www.b.test.; www.b.test. 60 A 192.0.2.1"}),
    ("A", {"answer": "@ 60 CNAME x.ads.test."}),
    ("A", {"answer": "@ 60 CNAME track1.test.; track1.test. 0 A 192.0.2.1"}),
    ("A", {"answer": "; ".join(["@ 9 CNAME 0.", *(f"{number}. 9 CNAME {number + 1}." for number in range(15))])}),
    ("A", {"answer": f"@ 60 A 192.0.2.1; @ 60 {_SIGNATURE.format('A')}"}),
    ("A", {"authority": f"{SOA}; test. 60 {_SIGNATURE.format('SOA')}; test. 60 NSEC z.test. A", "rcode": "NXDOMAIN"}),
    ("A", {"authority": "test. 60 NS ns.test."}),
    ("A", {"rcode": "FORMERR"}),
    ("A", {"answer": "@ 60 A 10.0.0.1; @ 60 A 192.0.2.1; @ 60 A 198.51.100.66"}),
    ("AAAA", {"answer": f"@ 60 AAAA ::ffff:10.0.0.1; @ 60 AAAA 2001:db8::66; @ 60 {_SIGNATURE.format('AAAA')}"}),
    ("A", {"answer": "@ 60 CNAME a.test.; a.test. 60 CNAME www.z.test."}),
    ("A", {"answer": "@ 0 CNAME out.z.test."}),
    ("A", {"answer": "@ 60 CNAME search.test."}),
    ("HTTPS", {"answer": "@ 60 HTTPS 1 x.ads.test. ipv4hint=192.0.2.1,10.0.0.1; @ 60 HTTPS 2 . ipv6hint=2001:db8::66"}),
    ("MX", {"answer": "@ 60 MX 1 mail.up.test."}),
    ("TXT", {"answer": f"@ 60 TXT {2 * (250 * 't' + ' ')}"}),
    ("ANY", {"answer": '@ 9 SRV 1 2 3 a.test.; @ 9 NAPTR 1 2 "u" "s" "" a.test.; @ 9 RP a.test. @; @ 9 PX 1 @ @'}),
]


class Record(NamedTuple):
    section: int
    owner: bytes
    type: int
    rdata: bytes
    ttl: int


class Replies:
    words = (
        *(b"\xc0\x0c", b"\xc0\x0c\0\5\0\1\0\0\0\x3c\0\2\xc0\x10", b"\0\0\x29", b"\x3f" + 63 * b"a", 32 * b"\1a"),
        *(rtype.to_bytes(2) + b"\0\1" for rtype in (*sorted(_WITH_NAMES | _OBSOLETE), 47, 50, 255)),
    )
    max_size = 4097  # the flag byte, and the 4096 bytes that the forwarder reads of a datagram

    def __init__(self):
        served = Served()
        self._engine, self._cache = served.engine, served.board.cache
        self._private = served.manifest.forwarding.private_addresses
        replies = [reply_to(query_for("www.up.test", rtype, use_edns=0), **sections) for rtype, sections in _SEEDS]
        wires = [reply.to_wire(want_shuffle=False) for reply in replies]
        self.seeds = [bytes([bits]) + wire for wire in wires for bits in (_DO, _STREAM | _THROUGH_ALIAS)]

    def check(self, data):
        if not data:
            return
        reply, stream = fenced(data[1:]), bool(data[0] & _STREAM)
        query = _query_behind(reply, data[0])
        _, why = self._engine.answer(query, TRUSTED, stream)
        if why["stage"] != "missed":
            query = _query_behind(bytes(12) + b"\2up\4test\0\0\1\0\1", data[0])
            _, why = self._engine.answer(query, TRUSTED, stream)
        limits = MIN_TTL, MAX_TTL, STALE_SECONDS, self._private
        answer = read_reply(fenced(why["miss"]), int.from_bytes(reply[:2]), reply, *limits)
        if not isinstance(answer, Fault):
            self._follow(query, stream, reply, fenced(answer))

    def _ages(self, lifetime):
        """Return the ages, in milliseconds, at which to ask for an answer again before it is served stale."""
        return 999, 1000, max(1000 * lifetime - 1, 0), 1000 * lifetime

    def _follow(self, query, stream, reply, answer):
        def ask(fetched=None):
            wire, why = self._engine.answer(query, TRUSTED, stream, fetched)
            if wire:
                check_envelope(query, wire, stream)
            records = _records(wire, whole=True) if wire else []
            passed = [each for each in records if each.section < 2 - why["filtered"] and each[1:3] != (_ALIAS, 5)]
            return "ours" if why["left_chain"] or why["kept_chain"] else why["stage"], passed

        assert all(
            len(value) == {1: 4, 28: 16}.get(rtype, len(value)) for _, rtype, value, _ in firewall_records(answer)
        )
        stage, records = ask(answer)
        assert stage in ("forwarded", "blocked", "ours")
        if stage != "forwarded":
            return
        if not _is_exempt(query):
            assert not any(each.type == 1 and each.rdata[:1] == b"\x0a" for each in records), "a private address"
        assert all(record.ttl <= MAX_TTL for record in records)
        try:
            sent = {record[:4] for record in _records(reply)}
        # dnspython refuses some replies that we accept, such as one with a forward pointer.
        except dns.exception.DNSException:
            pass
        else:
            assert {record[:4] for record in records} <= sent, "a record that the upstream never sent"
        if self._engine.answer(query, TRUSTED, stream, answer)[1]["filtered"]:
            return  # its lifetime also depends on the records that were dropped
        lifetime = _lifetime_of(answer)
        self._cache.put(answer)
        ages = sorted({0, *self._ages(lifetime), 1000 * lifetime + 60_000})
        for before, age in itertools.pairwise(ages):
            clock.advance(age - before)
            aged = [record._replace(ttl=record.ttl - min(age // 1000, lifetime)) for record in records]
            assert is_fresh(answer) == (age < 1000 * lifetime)
            assert ask(answer) == ("forwarded", aged), "a fetched answer is not aged"
            assert ask() == (("cached", aged) if age < 1000 * lifetime else ("missed", [])), "the cache is wrong"
        self._cache.discard(answer)
        stage, stale = ask(fenced(as_stale(answer)))
        assert stage == "forwarded"
        # The added EDE option may cause truncation.
        assert stale in ([], [record._replace(ttl=30) for record in records])
        clock.advance(1000 * (STALE_SECONDS - 60))
        assert as_stale(answer) is None, "an answer is served stale for too long"


def _is_exempt(query):
    """Whether the name is one of those that may have private addresses."""
    name = query[12 : question_end(query) - 4].lower()
    return name.endswith((b"\1a\4test\0", b"\1c\4test\0", b"\4arpa\0", b"\5local\0", b"\4plex\4test\0"))


class LongReplies(Replies):
    """Fuzzes long replies.

    The seeds are too large once decompressed, reach past the offsets that a compression pointer can hold, or have more
    names than the compressor remembers.
    """

    max_size = 20000

    def __init__(self):
        super().__init__()
        # The pointer leads to the first SRV record's target.
        longest, pointer = 3 * (b"\x3f" + 63 * b"a") + b"\x3d" + 61 * b"a" + b"\0", b"\xc0\x2f"
        replies = [
            _reply_of(33, [bytes(6) + longest, *(number.to_bytes(6) + pointer for number in range(238))]),
            _reply_of(15, [b"\0\0\x3f%063d\xc0\x0c" % number for number in range(220)]),
            _reply_of(15, [b"\0\0\3%03d\0" % number for number in range(140)]),
        ]
        self.seeds = [bytes([bits]) + reply for reply in replies for bits in (_STREAM, _STREAM | _THROUGH_ALIAS)]

    def _ages(self, _):
        return (1000,)  # only one, since dnspython is slow to parse so many records


def _lifetime_of(answer):
    """Return for how many seconds an answer may be cached: its least TTL, or 0 if it is negative and has no SOA."""
    message = answer[HEAD_BYTES:]
    records, end = _records(message), question_end(message)
    qtype = int.from_bytes(message[end - 4 : end - 2])
    has_data = not message[3] & 0xF and any(not each.section and qtype in (each.type, 255) for each in records)
    has_soa = any((each.section, each.type) == (1, 6) for each in records)
    return min(each.ttl for each in records) if has_data or has_soa else 0


def _reply_of(rtype, rdatas):
    question = b"\3www\2up\4test\0" + struct.pack(">2H", rtype, 1)
    records = [struct.pack(">3HIH", 0xC00C, rtype, 1, 60, len(rdata)) + rdata for rdata in rdatas]
    return struct.pack(">6H", 7, 0x8180, 1, len(rdatas), 0, 0) + question + b"".join(records)


def _query_behind(reply, bits):
    end = question_end(reply)
    name = _ALIAS if bits & _THROUGH_ALIAS else reply[12 : end - 4]
    header = struct.pack(">6H", 7, 0x110 if bits & _CD else 0x100, 1, 0, 0, bits & _DO)
    return header + name + reply[end - 4 : end] + (b"\0\0\x29\x04\xd0\0\0\x80\0\0\0" if bits & _DO else b"")


def _records(message, whole=False):
    """Parse a message's records. The product passes on RDATA without names unparsed, so this does not parse it."""
    parser, records = dns.wire.Parser(message, 4), []
    questions, *counts = parser.get_struct("!4H")
    for _ in range(questions):
        parser.get_name(decompress=True)
        parser.get_bytes(4)
    for section, count in enumerate(counts):
        for _ in range(count):
            owner = parser.get_name(decompress=True).to_digestable()
            rtype, _, ttl, size = parser.get_struct("!HHIH")
            with parser.restrict_to(size):
                if rtype in _WITH_NAMES:
                    rdata = dns.rdata.from_wire_parser(1, rtype, parser).to_wire().lower()
                else:
                    rdata = parser.get_remaining()
            records.append(Record(section, owner, rtype, b"" if rtype in _OBSOLETE else rdata, ttl))
    assert not (whole and parser.remaining())
    return records
