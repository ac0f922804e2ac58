"""Parses master files (RFC 1035 section 5) with dnspython, adds the checks that it lacks, and encodes the entries."""

from collections.abc import Iterator, Sequence

import dns.exception
import dns.name
import dns.rdataclass
import dns.rdataset
import dns.rdatatype
import dns.zone
import dns.zonefile

from appliance.sources.hosts import MAX_BYTES, Parsed
from appliance.sources.text import Document, Skip, SourceError, read_text
from appliance.sources.zones.errors import explain
from appliance.sources.zones.limits import LimitError, Tokens, check_generated
from shm.names.entries import Layer, encode_entry, encode_heading
from shm.names.table import Pseudo, Role
from shm.primitives.rrset import DNAME, DS, MAX_ADDRESSES, MAX_TTL, NS, SOA
from shm.primitives.wire_names import WILDCARD_LABEL, parent, suffixes

_MAX_RRSET_BYTES = 65000  # leaves a TCP message room for the rest

_Lines = dict[tuple[dns.name.Name, int], int]  # the line on which each RRset begins, by owner and type


def parse_zone(document: Document, apex: bytes, children: Sequence[bytes]) -> Parsed:
    """Parse the zone file for `apex` into name-table entries.

    `children` are the zones below it that shardns also serves. Records in those zones are ignored here, except for the
    NS and DS records of their delegations.
    """
    text = read_text(document.within(MAX_BYTES)).replace("\xa0", " ")
    check_generated(text, document.label)
    origin = dns.name.from_wire(apex, 0)[0]
    zone, lines, skipped = _read(document.label, text, origin)
    for rtype in (dns.rdatatype.SOA, dns.rdatatype.NS):
        if not zone.get_rdataset(origin, rtype):
            raise SourceError(f"{document.label}: no {rtype.name} record at {origin}; is this that zone's file?")
    entries = [encode_heading(document.label)]
    for name, rrset in zone.iterate_rdatasets():
        owner, line = name.to_digestable(), lines[name, rrset.rdtype]
        above = suffixes(owner)
        if not any(child in above and not (child == owner and rrset.rdtype in (NS, DS)) for child in children):
            try:
                entries += _entries(above, owner == apex, rrset, line)
            except ValueError as error:
                raise SourceError(f"{document.label}:{line}: {name} {error}") from None
    return Parsed(b"".join(entries), [], skipped)


def _read(label: str, text: str, origin: dns.name.Name) -> tuple[dns.zone.Zone, _Lines, list[Skip]]:
    zone = dns.zone.Zone(origin, relativize=False)
    tokens = Tokens(text, label)
    lines: _Lines = {}
    skipped = []

    class Reader(dns.zonefile.Reader):
        def _eat_line(self) -> None:  # dnspython calls this to drop an out-of-zone record silently
            skipped.append(Skip(label, tokens.where()[1], f"{self.last_name} is outside the zone"))
            while not tokens.get().is_eol_or_eof():
                pass

    def note(_: object, name: dns.name.Name, rrset: dns.rdataset.Rdataset) -> None:
        lines.setdefault((name, rrset.rdtype), tokens.where()[1] - 1)
        if len(rrset) > MAX_ADDRESSES:
            raise LimitError(f"{name} has more than the limit of {MAX_ADDRESSES} records of one type")

    with zone.writer(True) as transaction:
        transaction.check_put_rdataset(note)
        reader = Reader(tokens, dns.rdataclass.IN, transaction, allow_include=False)
        try:
            reader.read()
        except (dns.exception.DNSException, ValueError) as error:
            number, cause = explain(error, text, tokens.record_line, tokens.last_line, str(reader.last_name))
            raise SourceError(f"{label}:{number}: {cause}") from None
    return zone, lines, skipped


def _entries(above: list[bytes], at_apex: bool, rrset: dns.rdataset.Rdataset, line: int) -> Iterator[bytes]:
    """Validate and encode one RRset. `above` has the suffixes of its owner, ending with the owner itself."""
    owner, rtype = above[-1], int(rrset.rdtype)
    rdatas = [record.to_wire() or b"" for record in rrset]
    wildcard = owner.startswith(WILDCARD_LABEL)
    if sum(12 + len(rdata) for rdata in rdatas) > _MAX_RRSET_BYTES:
        raise ValueError("has more records of one type than a message can carry")
    if dns.rdatatype.is_metatype(rrset.rdtype) or not rtype or (rtype == SOA and not at_apex):
        raise ValueError(f"cannot have a record of type {dns.rdatatype.to_text(rrset.rdtype)}")
    if wildcard and rtype in (NS, DNAME):
        raise ValueError("is a wildcard, where NS and DNAME have no defined meaning (RFC 4592 section 4)")
    places = [(owner, Role.CUT if rtype == NS and not at_apex else Role.OWN)]
    places += [(parent(owner), Role.STAR)] * wildcard + [(owner, Role.REDIRECT)] * (rtype == DNAME)
    ttl = rrset.ttl if rrset.ttl <= MAX_TTL else 0
    for wire, role in places:
        yield from (encode_entry(wire, role, Layer.ZONE_FILE, rtype, ttl, rdata, line) for rdata in rdatas)
    for suffix in above[:-1]:
        if suffix.startswith(WILDCARD_LABEL):  # a wildcard that is an empty non-terminal
            yield encode_entry(parent(suffix), Role.STAR, Layer.ZONE_FILE, Pseudo.NOTHING, 0, b"", line)
