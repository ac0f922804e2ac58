"""Runs the real dnsmasq on a configuration and shardns on its conversion, and asks both the same questions."""

import asyncio
import contextlib
import socket
import subprocess
import zlib
from typing import NamedTuple

import dns.message
import dns.query
import dns.rcode
import dns.rdatatype
import psutil
import tomli_w

from appliance.convert.dnsmasq.converter import convert_dnsmasq
from appliance.convert.machine import Machine
from appliance.protocol.client import call
from appliance.protocol.messages import FlushReport, ReloadReport
from appliance.sources.text import Document
from tests.rig.appliance import TIMEOUT
from tests.rig.machine import eventually, free_port
from tests.rig.upstream import SOA, Upstream, reply_to

SERVERS = 3
BOGUS = "198.19.0.66"
# What the upstreams give for a name with one of these first labels. Nothing is ever sent to these addresses.
ADDRESSES = {
    "private": ["192.168.7.7", "fd00::7"],
    "loopback": ["127.0.0.7", "::1"],
    "null": ["0.0.0.0", "::"],
    "mapped": ["::ffff:10.0.0.7"],
    "shared": ["100.64.0.7", "fc00::7"],
    "documentation": ["192.0.2.7", "2001:db8::7"],
    "mixed": ["10.0.0.7", "198.18.0.7"],
    "bogus": [BOGUS, "3fff:66::66"],
}
TTLS = {"short": 2, "long": 200_000}
_DATA = {"TXT": '"from {}"', "MX": "5 mx{}.upstream.", "PTR": "host{}.upstream.", "SRV": "1 1 1 srv{}.upstream."}


class Answer(NamedTuple):
    rcode: str
    records: list[tuple[str, str, str, int]]  # owner, type, data and TTL
    asked: set[int]  # the numbers of the upstreams that got the question

    @property
    def data(self):
        return [data for _, _, data, _ in self.records]

    @property
    def untimed(self):
        return self._replace(records=[record[:3] for record in self.records])


def _respond(number, query):
    """Answer by the name's first label, with data that tells which upstream gave it. A quarter of other names lack."""
    name, rtype = str(query.question[0].name), dns.rdatatype.to_text(query.question[0].rdtype)
    label = name.partition(".")[0]
    if label == "missing" or (label not in (*ADDRESSES, *TTLS, "www", "moved") and zlib.crc32(name.encode()) % 4 == 0):
        return reply_to(query, authority=SOA, rcode="NXDOMAIN")
    addresses = ADDRESSES.get(label, [f"198.18.0.{number + 1}", f"3fff::{number + 1}"])
    data = [each for each in addresses if rtype == ("AAAA" if ":" in each else "A")]
    data += [_DATA[rtype].format(number)] if rtype in _DATA else []
    owner, lines = ("cdn.upstream.", ["@ 300 CNAME cdn.upstream."]) if label == "moved" and data else ("@", [])
    lines += [f"{owner} {TTLS.get(label, 300)} {rtype} {each}" for each in data]
    return reply_to(query, "; ".join(lines), authority="" if data else SOA)


class SideBySide:
    """Each upstream listens on two ports, so that a domain can have several servers whose answers are alike."""

    def __init__(self, appliance):
        self._appliance, self._port = appliance, free_port()
        self._upstreams = [
            [Upstream(lambda query, number=number: _respond(number, query)) for _ in range(2)]
            for number in range(SERVERS)
        ]
        self.servers = [[f"127.0.0.1#{each.port}" for each in twins] for twins in self._upstreams]
        self.notes = []

    def close(self):
        for twins in self._upstreams:
            for each in twins:
                each.close()

    @contextlib.contextmanager
    def running(self, path, cache=False):
        """Serve a file in both. Without `cache`, dnsmasq has none, so that no answer depends on an earlier one."""
        fixed = f"no-resolv\nno-hosts\nbind-interfaces\nlisten-address=127.0.0.1\nport={self._port}\n"
        path.write_text(f"{path.read_text()}\n{fixed}")
        self._serve_conversion(path)
        command = ["dnsmasq", "--no-daemon", f"--conf-file={path}", *([] if cache else ["--cache-size=0"])]
        with (path.parent / "dnsmasq.log").open("w+") as log, subprocess.Popen(command, stderr=log) as process:
            try:
                eventually(lambda: process.poll() is not None or _is_listening(process))
                assert process.poll() is None, (path.parent / "dnsmasq.log").read_text()
                yield
            finally:
                process.kill()

    def _serve_conversion(self, path):
        conversion, appliance = convert_dnsmasq(Document(str(path), str(path)), Machine()), self._appliance
        self.notes = conversion.notes
        assert conversion.config["server"] == {"listen": [f"127.0.0.1:{self._port}"]}
        server = {"listen": [f"127.0.0.1:{appliance.port}"], "state_dir": "state", "workers": 1}
        appliance.config.write_text(tomli_w.dumps(conversion.config | {"server": server}, multiline_strings=True))
        if appliance.process:
            asyncio.run(call(appliance.directory / "state", "Reload", [], ReloadReport, TIMEOUT))
        else:
            appliance.start()

    def compare(self, questions):
        """Return dnsmasq's answer and ours for each question."""
        theirs = self._ask_all(self._port, questions)
        asyncio.run(call(self._appliance.directory / "state", "Flush", None, FlushReport, TIMEOUT))
        return dict(
            zip(questions, zip(theirs, self._ask_all(self._appliance.port, questions), strict=True), strict=True)
        )

    def _ask_all(self, port, questions):
        for twins in self._upstreams:
            for each in twins:
                each.queries.clear()
        replies = [
            dns.query.udp(
                dns.message.make_query(*question, use_edns=0), "127.0.0.1", TIMEOUT, port, one_rr_per_rrset=True
            )
            for question in questions
        ]
        asked = [
            {(query.question[0].name, query.question[0].rdtype) for each in twins for query in list(each.queries)}
            for twins in self._upstreams
        ]
        return [_answer(reply, asked) for reply in replies]


def _is_listening(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return any(each.type == socket.SOCK_DGRAM for each in psutil.Process(process.pid).net_connections())
    return False


def _answer(reply, asked):
    question = reply.question[0].name, reply.question[0].rdtype
    records = {
        (str(rrset.name).lower(), dns.rdatatype.to_text(rrset.rdtype), rrset[0].to_text(), rrset.ttl)
        for rrset in reply.answer
    }
    upstreams = {number for number, questions in enumerate(asked) if question in questions}
    return Answer(dns.rcode.to_text(reply.rcode()), sorted(records), upstreams)
