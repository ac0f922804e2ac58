"""Answering a secondary: AXFR (RFC 5936), IXFR (RFC 1995) and TSIG (RFC 8945)."""

import contextlib
import logging
import struct
from collections.abc import Generator, Iterable
from functools import partial
from itertools import chain

import dns.edns
import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rdataclass
import dns.rdatatype
import dns.renderer
import dns.rrset
import dns.tsig

from shm.board.board import Board
from shm.manifest import Transfers
from shm.names.table import Role
from workers.addresses import client_text
from workers.answering.engine import Engine
from workers.transfers.contents import Record, TooLargeError, ZoneContents
from workers.transfers.differences import difference
from workers.transfers.records import Batch
from workers.transfers.tsig import FUDGE, checked_request, key_from

log = logging.getLogger(__name__)

MAX_TRANSFERS = 16  # at a time, in each worker
_MESSAGE_BYTES = 60000  # of records, which leaves room for the question and a TSIG
_STREAM_BYTES = 65535
_OPT = struct.pack(">BHHIH", 0, dns.rdatatype.OPT, 1232, 0, 0)
_KEPT_OPTIONS = (dns.edns.ECS, dns.edns.NSID, dns.edns.COOKIE)  # of a signed query; the others are about the transport
_SIGNED_ONLINE = "it is signed online, and a secondary cannot sign for us; transfer.allow_unsigned sends it unsigned"

Messages = Generator[bytes | None, None, None]  # None tells the caller to let other tasks run


class OutgoingTransfers:
    def __init__(self, engine: Engine, board: Board) -> None:
        self._engine, self._board = engine, board
        self._transfers = 0

    def answer(self, packet: bytes, client: bytes, stream: bool) -> Messages:
        """Yield the messages that answer a transfer request or a signed query."""
        request = checked_request(packet, client, self._engine.view.manifest)
        try:
            query = None if request.rcode else dns.message.from_wire(packet, request.key and key_from(request.key))
        except (dns.exception.DNSException, ValueError, NotImplementedError):
            query = None
        if not query:
            self._engine.count_secondary(request.type, request.rcode or dns.rcode.FORMERR)
            yield request.reply(request.rcode or dns.rcode.FORMERR)
        elif query.question[0].rdtype not in (dns.rdatatype.AXFR, dns.rdatatype.IXFR):
            yield self._signed_answer(query, client, stream)
        elif stream and self._transfers >= MAX_TRANSFERS:
            yield self._refusal(query, client, stream, dns.rcode.SERVFAIL, "too many are running")
        else:
            self._transfers += 1
            try:
                yield from self._transfer(query, client, stream)
            finally:
                self._transfers -= 1

    def _transfer(self, query: dns.message.Message, client: bytes, stream: bool) -> Messages:
        view, question = self._engine.view, query.question[0]
        zone = ZoneContents(view, self._board, question.name.to_digestable())
        refusal = partial(self._refusal, query, client, stream)
        if cause := _why_denied(view.manifest.transfers, zone, query, client):
            yield refusal(dns.rcode.REFUSED, cause)
        elif not zone.soa and any(role == Role.UNAVAILABLE for role, *_ in zone.rrsets_of(zone.apex)):
            yield refusal(dns.rcode.SERVFAIL, "it has no copy from its primaries")
        elif not zone.soa or question.rdclass != dns.rdataclass.IN:
            yield refusal(dns.rcode.NOTAUTH, "there is no such zone")
        elif zone.is_signed_online and not view.manifest.transfers.allows_unsigned:
            yield refusal(dns.rcode.REFUSED, _SIGNED_ONLINE, is_told=True)
        elif view.manifest.lacks_names:
            yield refusal(dns.rcode.SERVFAIL, "a source of names has never been read")
        elif question.rdtype == dns.rdatatype.IXFR and (not stream or _is_current(query, zone.soa)):
            self._engine.count_secondary(question.rdtype, dns.rcode.NOERROR)
            (wire,) = filter(None, _messages(query, [zone.encode(zone.soa)]))
            limit = _limit(query, stream)
            yield wire if len(wire) <= limit else _truncated(_response_to(query, stream), limit)
        elif not stream:
            yield refusal(dns.rcode.REFUSED, "it needs TCP or TLS")
        else:
            try:
                yield from zone.find_blocks(view.manifest.transfers.max_addresses)
            except TooLargeError as error:
                yield refusal(dns.rcode.REFUSED, str(error))
                return
            self._engine.count_secondary(question.rdtype, dns.rcode.NOERROR)
            theirs, soa = _serial_in(query), [zone.encode(zone.soa)]
            changes = None if theirs is None else (yield from difference(zone, self._board, theirs))
            try:
                yield from _messages(query, chain(soa, map(zone.encode, changes) if changes else zone.records(), soa))
            except GeneratorExit:
                log.warning("the transfer of %s to %s was cut off", question.name, client_text(client))
                raise
            since = f", as changes since serial {theirs}" if changes else ""
            serial = _serial_of(zone.soa)
            log.info("transferred %s, serial %d, to %s%s", question.name, serial, client_text(client), since)

    def _signed_answer(self, query: dns.message.Message, client: bytes, stream: bool) -> bytes:
        """Answer a signed query that is not a transfer. Only local data is used."""
        response, question = _response_to(query, stream), query.question[0]
        plain = dns.message.make_query(question.name, question.rdtype, question.rdclass, flags=0)
        if query.edns >= 0:
            plain.use_edns(0, query.ednsflags, options=[each for each in query.options if each.otype in _KEPT_OPTIONS])
        wire, why = self._engine.look_up(plain.to_wire(), client)
        if wire and why["servers"] is None:
            reply = dns.message.from_wire(wire)
            response.use_edns(reply.edns, reply.ednsflags, 1232, options=list(reply.options), pad=response.pad)
            response.set_rcode(reply.rcode())
            response.flags |= reply.flags & (dns.flags.AA | dns.flags.TC)
            response.answer, response.authority, response.additional = reply.sections[1:]
        else:
            response.set_rcode(dns.rcode.REFUSED)
        return self._counted(response, _limit(query, stream))

    def _refusal(
        self,
        query: dns.message.Message,
        client: bytes,
        stream: bool,
        rcode: dns.rcode.Rcode,
        cause: str,
        is_told: bool = False,
    ) -> bytes:
        log.warning("refused a transfer of %s to %s: %s", query.question[0].name, client_text(client), cause)
        response = _response_to(query, stream)
        response.set_rcode(rcode)
        if is_told and query.edns >= 0:
            error = dns.edns.EDEOption(dns.edns.EDECode.NOT_SUPPORTED, cause)
            response.use_edns(payload=1232, options=[error], pad=response.pad)
        return self._counted(response, _limit(query, stream))

    def _counted(self, response: dns.message.Message, limit: int) -> bytes:
        self._engine.count_secondary(response.question[0].rdtype, response.rcode())
        return _fitted(response, limit)


def _response_to(query: dns.message.Message, stream: bool) -> dns.message.Message:
    """A datagram is not encrypted, so it is never padded (RFC 7830 section 6)."""
    return dns.message.make_response(query, our_payload=1232, pad=None if stream else 0)


def _limit(query: dns.message.Message, stream: bool) -> int:
    return _STREAM_BYTES if stream else min(max(query.payload, 512), 1232)


def _fitted(response: dns.message.Message, limit: int) -> bytes:
    """Return the whole response, without its padding if there is no room for that, or else a truncated one."""
    for pad in (response.pad, 0) if response.pad else (0,):
        response.pad = pad
        with contextlib.suppress(dns.exception.TooBig, ValueError):  # the latter if the OPT and TSIG alone are too big
            return response.to_wire(max_size=limit, want_shuffle=False)
    return _truncated(response, limit)


def _truncated(response: dns.message.Message, limit: int) -> bytes:
    """Like the engine's, it has no records. The server's identity is left out too, since it may be long."""
    response.flags |= dns.flags.TC
    response.answer, response.authority, response.additional = [], [], []
    options = [each for each in response.options if each.otype != dns.edns.NSID]
    response.use_edns(response.edns, response.ednsflags, 1232, options=options)
    return response.to_wire(max_size=limit, prefer_truncation=True)


def _why_denied(transfers: Transfers, zone: ZoneContents, query: dns.message.Message, client: bytes) -> str | None:
    """The engine has found that the client may transfer some zone."""
    key = transfers.key.name if transfers.key else b""
    if transfers.policies:
        policy = transfers.policies[transfers.zones.get(zone.zone_id if zone.soa else 0, 0)]
        if not any(first <= client <= last for first, last in policy.allowed):
            return "the client is not in that zone's transfer.allow"
        key = policy.key
    if key and not query.keyname:
        return "it is not signed"
    if key and query.keyname and query.keyname.to_digestable() != key:
        return f"it is signed with the key {query.keyname}, which is not that zone's"
    return None


def _serial_of(soa: Record) -> int:
    return int.from_bytes(soa.rdata[-20:-16])


def _serial_in(query: dns.message.Message) -> int | None:
    """Return the secondary's serial, if the query is an IXFR that has one."""
    serials = (rrset[0].serial for rrset in query.authority if rrset.rdtype == dns.rdatatype.SOA and rrset)
    return next(serials, None) if query.question[0].rdtype == dns.rdatatype.IXFR else None


def _is_current(query: dns.message.Message, soa: Record) -> bool:
    """Return whether the serial in an IXFR query is at least as new as ours."""
    theirs = _serial_in(query)
    return theirs is not None and (theirs - _serial_of(soa)) % 2**32 < 2**31  # RFC 1982


def _messages(query: dns.message.Message, batches: Iterable[Batch]) -> Messages:
    """Pack records into messages of about _MESSAGE_BYTES, which are signed if the query was."""
    context, question = None, query.question[0]
    flags = dns.flags.QR | dns.flags.AA | query.flags & dns.flags.RD
    asked = (question.name.to_wire() or b"") + struct.pack(">HH", question.rdtype, dns.rdataclass.IN)
    opt = _OPT if query.edns >= 0 else b""

    def message(held: list[Batch]) -> bytes:
        nonlocal context
        header = struct.pack(">6H", query.id, flags, 1, sum([batch.records for batch in held]), 0, bool(opt))
        wire = b"".join([header, asked, *[batch.data for batch in held], opt])
        if not query.had_tsig:
            return wire
        renderer, key = dns.renderer.Renderer(query.id, flags), query.keyring
        renderer.output.seek(0)
        renderer.output.write(wire)
        renderer.counts[dns.renderer.ADDITIONAL] = bool(opt)
        context = renderer.add_multi_tsig(context, key.name, key, FUDGE, query.id, 0, b"", query.mac, key.algorithm)
        return bytes(renderer.get_wire())

    held, size = list[Batch](), 0
    for batch in batches:
        if size and batch.records and size + len(batch.data) > _MESSAGE_BYTES:
            yield message(held)
            held, size = [], 0
        elif batch.records != 1:  # it took some time to make, or says that something else did
            yield None
        if batch.records:
            held.append(batch)
            size += len(batch.data)
    yield message(held)
