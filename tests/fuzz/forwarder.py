"""Fuzzes the forwarder's loop. An input is a script of what clients, upstreams, the firewall and the clock do.

Each step has four bytes: an operation and three arguments. The workers run after it, unless its first byte has the bit
_HOLD, which lets several things reach them at once. forwarder_trial.py has the checks.
"""

import struct
from dataclasses import replace

from tests.fuzz import kernel
from tests.fuzz.forwarder_trial import (
    A_IN,
    ALIAS,
    FORGED,
    Surroundings,
    Trial,
    address_for,
    count_descriptors,
    most_descriptors_of,
    reply_with,
)
from tests.fuzz.forwarding_worker import DOMAINS, TIMEOUT

_HOLD = 0x80
# Who asks: one of the first four, and any of the flags.
_CLIENT, _TRIO, _BOOTSTRAP, _REFRESH, _SECOND_WORKER, _DNSSEC = 0, 1, 2, 3, 4, 8
_PAUSES = (1, 2, 3, 50, 101, 301, TIMEOUT // 2, TIMEOUT - 1, TIMEOUT, 4200, 5001, 61_000, 700_000)  # milliseconds
_TTLS = (5, 0, 1, 60)
_TARGETS = (b"\6track1\4test\0", b"\1x\3ads\4test\0", b"\5other\4test\0")  # for a regex rule, a plain one, and none
_SPECIAL = {
    253: b"\6trackx\4test\0" + A_IN,
    254: 3 * (b"\x3f" + 63 * b"a") + b"\x3d" + 61 * b"a" + b"\0" + A_IN,  # too long to be probed with
    255: ALIAS + A_IN,
}


def _question(number):
    """The two low bits choose the domain. Names have several lengths, since a burst is sorted by size."""
    label = b"n%d" % (number // 4)
    return _SPECIAL.get(number) or bytes([len(label)]) + label + DOMAINS[number % 4] + A_IN


class Script:
    """The operations. Those that reply count the upstreams' queries back from the latest."""

    def __init__(self, trial, around):
        self._trial, self._around = trial, around

    def ask(self, name, who, _):
        worker, question, dnssec = int(bool(who & _SECOND_WORKER)), _question(name), bool(who & _DNSSEC)
        if who & 3 == _CLIENT:
            self._trial.ask_as_client(worker, question, dnssec)
        else:
            self._trial.ask_as_trio(worker, question, dnssec, who & 3 == _BOOTSTRAP, who & 3 != _REFRESH)

    def burst(self, name, who, count):
        """Ask for many names of one domain, or from a count of 128 on for one name many times."""
        for number in range(count % 128):
            self.ask(name + 4 * number * (count < 128), who, 0)

    def trickle(self, name, who, count):
        """Ask for names so slowly that each gets a port of its own."""
        for number in range(count % 80):
            self.ask(name + 4 * number, who, 0)
            self._trial.run()
            self._trial.advance(3)

    def wait(self, pause, *_):
        self._trial.advance(_PAUSES[pause % len(_PAUSES)])

    def configure(self, settings, bits, _):
        chosen = self._around.settings[settings % len(self._around.settings)]
        self._trial.workers[bits >> 2 & 1].configure(chosen, fills_sets=bool(bits & 1), keeps_upstreams=not bits & 2)

    def confirm(self, place, again, _):
        """Confirm an answer. A second confirmation, with another address, must be ignored."""
        if self._trial.for_firewall:
            worker, ticket, answer = self._trial.confirm(place % len(self._trial.for_firewall))
            if again & 1:
                self._trial.workers[worker].loop.confirm(ticket, answer[:-4] + FORGED)

    def reply(self, back, count, ttl):
        """Reply properly. To a query that is over, that makes a duplicate or a late reply."""
        for query in self._queries(back, 1 + count % 128):
            self._end(query, self._reply(query, query.id, query.question, ttl=_TTLS[ttl % len(_TTLS)]))

    def reply_with_alias(self, back, target, _):
        for query in self._queries(back):
            self._trial.is_exact = False
            self._end(query, self._reply(query, query.id, query.question, alias=_TARGETS[target % len(_TARGETS)]))

    def refuse(self, back, rcode, count):
        """Reply with an error, or with NODATA or NXDOMAIN without a SOA."""
        for query in self._queries(back, 1 + count % 8):
            self._end(query, query.id + struct.pack(">5H", 0x8180 | rcode & 15, 1, 0, 0, 0) + query.question)

    def truncate(self, back, *_):
        for query in self._queries(back):
            self._end(query, query.id + reply_with(query.question, FORGED, flags=0x8380))

    def pad(self, back, excess, _):
        """Reply with 4,095 bytes or more. A datagram of over 4,096 counts as truncated."""
        for query in self._queries(back):
            reply, size = self._reply(query, query.id, query.question), 4095 + excess
            self._end(query, (reply[:-4] + FORGED if query.sock and size > 4096 else reply).ljust(size, b"\0"))

    def bare_header(self, back, high, low):
        for query in self._queries(back):
            self._send(query, query.id + bytes([high, low]) + bytes(8))

    def mutate(self, back, at, value):
        """Change one byte of a reply, or from a place of 128 on cut it short. The address is never the forged one."""
        for query in self._queries(back):
            self._trial.is_exact = False
            reply = bytearray(query.id + reply_with(query.question, address_for(query.question), alias=_TARGETS[2]))
            reply[at % 128 % len(reply)] ^= value
            self._send(query, bytes(reply if at < 128 else reply[: at - 128]))

    def wrong_id(self, back, count, _):
        for query in self._queries(back) * (1 + count % 40):
            if query.sock:
                self._send(query, kernel.UNUSED_ID.to_bytes(2) + reply_with(query.question, FORGED))

    def cross(self, back, other, with_its_id):
        """Send one query's reply to where another came from, which may be the same port or the same socket."""
        for query in self._queries(back):
            for source in self._queries(other):
                self._send(query, self._reply(query, (source if with_its_id & 1 else query).id, source.question))

    def wrong_sender(self, back, sender, _):
        for query in self._queries(back):
            if query.sock:
                socks = (self._around.strangers[query.sock.family], *self._around.upstreams)
                others = [sock for sock in socks if sock.family == query.sock.family and sock is not query.sock]
                self._trial.send(query, query.id + reply_with(query.question, FORGED), others[sender % len(others)])

    def fail_stream(self, back, status, _):
        for query in self._queries(back):
            if not query.sock:
                self._end(query, (0, 404, 503)[status % 3])

    def wrong_ticket(self, back, bit, _):
        """Settle a ticket that was never issued. It may be 0, or lead to the bucket of one that was."""
        for query in self._queries(back):
            ticket = query.ticket ^ 1 << (*range(13), *range(40, 64))[bit % 37] if bit else 0
            self._trial.send(replace(query, sock=None, ticket=ticket), query.id + reply_with(query.question, FORGED))

    def echo(self, back, worker, _):
        """Send a query back to us, as an upstream in a loop would."""
        for query in self._queries(back):
            self._trial.ask_as_client(worker & 1, query.question)

    def _queries(self, back, count=1):
        queries = self._trial.queries
        return queries[: len(queries) - back % len(queries)][-count:] if queries else []

    def _reply(self, query, query_id, question, **options):
        address = FORGED if self._trial.must_ignore(query, query_id, question) else address_for(question)
        return query_id + reply_with(question, address, **options)

    def _send(self, query, reply):
        """Send what may or may not end an attempt over UDP. On a stream, any result ends it."""
        query.is_over |= not query.sock
        self._trial.send(query, reply)

    def _end(self, query, reply):
        query.is_over = True
        self._trial.send(query, reply)


_OPERATIONS = [name for name in vars(Script) if not name.startswith("_")]
# A seed's steps are written as an operation and its arguments. A leading + stands for _HOLD.
_SEEDS = [
    "ask 0; ask 0 1; ask 0 4; ask 0 9; reply 0 1; wait 1; ask 0; wait 9; ask 0; ask 0; reply; wait 10; ask 0; wait 8",
    "burst 0 1 9; wrong_id 0 39; wrong_sender; wrong_sender 0 1; cross 0 1; cross 1 0 1; +reply 1; reply 1; reply 0 8",
    "burst 0 0 70; reply 0 69",
    "burst 0 1 70; +burst 0 0 170; reply 60 9; wait 6; wait 6",
    "trickle 0 1 67; reply 0 66; ask 1; cross 0 1 1",
    "ask 0; +reply 0 0 1; reply 0 0 1; ask 0; +reply 0 0 1; reply 0 0 1; ask 0; cross 0 1 1; reply",
    "ask 1; wait 5; wait 5; wait 6; reply 2; reply 0 4; wait 10; ask 5; refuse 0 2; refuse 0 5; refuse 0 3",
    "ask 0; truncate; reply; ask 4; pad 0 2; pad 0 9; ask 8; pad 0 1; ask 12; refuse 0 1; bare_header 0 129 1",
    "ask 2; wrong_ticket; wrong_ticket 0 20; +reply; reply; ask 6 1; fail_stream; ask 10; fail_stream 0 2; ask 14",
    "ask 2; wait 8; reply 1; ask 6; truncate; ask 10; cross 0 2; ask 14; mutate 0 150",
    "burst 3 1 9; reply 0 8; configure 1; ask 43; burst 47 0 3; configure 2; ask 0; reply",
    "ask 0 2; ask 4 2; ask 0 6; reply 1; reply; configure 3; ask 8 2; ask 8; ask 1; configure 4; ask 5",
    "configure 0 1; ask 0; reply; ask 0 1; configure 1 3; confirm 0 1; ask 4; reply; wait 8; ask 4 4",
    "burst 1 0 3; +configure 1 2; ask 1; ask 21; configure 2 2; wait 5; reply 0 2; configure 4; wait 6",
    "ask 0; wait 8; echo; echo 1; wait 8; ask 4; reply; ask 254; wait 11",
    "ask 0; reply_with_alias; ask 4; reply_with_alias 0 1; ask 255; reply_with_alias 0 2; ask 253; reply; ask 0",
    "ask 0 3; ask 4 4; ask 4; wait 6; wait 3; mutate 0 2 128; mutate 0 7 1; mutate 1 129; bare_header 0 131 0",
]


def _assemble(seed):
    script = b""
    for name, *arguments in map(str.split, seed.split(";")):
        operation = _OPERATIONS.index(name.lstrip("+")) | _HOLD * name.startswith("+")
        script += bytes([operation, *map(int, arguments)]).ljust(4, b"\0")
    return script


class Forwarder:
    words, max_size = tuple(bytes([number, 0, 0, 0]) for number in range(len(_OPERATIONS))), 160

    def __init__(self):
        self._around = Surroundings()
        self.seeds = list(map(_assemble, _SEEDS))

    def check(self, data):
        before = count_descriptors()
        trial = Trial(self._around)
        script = Script(trial, self._around)
        for operation, *arguments in struct.iter_unpack("4B", data[: len(data) // 4 * 4]):
            getattr(script, _OPERATIONS[operation % _HOLD % len(_OPERATIONS)])(*arguments)
            if not operation & _HOLD:
                trial.run()
        trial.conclude()
        assert count_descriptors() <= before + most_descriptors_of(trial), "too many sockets are kept"
        trial.workers.clear()
        assert count_descriptors() == before, "a descriptor is leaked"
