"""A worker's part in an UPDATE or a NOTIFY: it checks the signature, and signs the reply."""

from collections.abc import Callable

import dns.flags
import dns.opcode

from workers.answering.engine import Engine
from workers.transfers.relay_link import RelayLink
from workers.transfers.relay_messages import Relayed, Verdict
from workers.transfers.tsig import checked_request


def relay(engine: Engine, link: RelayLink, packet: bytes, client: bytes, send: Callable[[bytes], None]) -> None:
    request = checked_request(packet, client, engine.view.manifest)
    is_notify = dns.opcode.from_flags(int.from_bytes(packet[2:4])) == dns.opcode.NOTIFY

    def finish(verdict: Verdict) -> None:
        engine.count_secondary(request.type, verdict.rcode)
        send(request.reply(verdict.rcode, verdict.cause, dns.flags.AA if is_notify and not verdict.rcode else 0))

    if request.rcode:
        finish(Verdict(request.rcode))
    else:
        link.ask(Relayed(packet, client, request.key.name if request.key else b""), finish)
