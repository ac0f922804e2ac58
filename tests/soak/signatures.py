"""Turns questions for the signed zone into ones with DO, and verifies their answers with dnspython."""

import time

import dns.exception
import dns.message
import dns.name
import dns.rdatatype

from tests.rig.machine import eventually
from tests.rig.signing import dnssec_library
from tests.soak.questions import Question, is_absent, query_for, with_do

ZONE = "soak.test"

# Signatures are renewed many times in a soak, and the denials push each other out of the cache.
SECTION = '[dnssec]\nsignature_lifetime = "20s"\ncache_size = "256KiB"\n'

_APEX = dns.name.from_text(ZONE)
_VERIFIED_EVERY = 8  # answers. Verifying takes about a millisecond, so the others need only have a signature.
_NXNAME = 128


class Signatures:
    def __init__(self):
        self.verified = 0
        self.complaints = []
        self._daemon = self._keys = None
        self._validate = dnssec_library().validate_rrsig

    def pin_the_key(self, daemon):
        """Trust the zone's first key from now on, as a parent's DS would."""
        self._daemon = daemon
        self._keys = {_APEX: eventually(lambda: daemon.ask(ZONE, "DNSKEY").answer)[0]}

    def signed(self, question, number=0):
        """Return the question with DO. Its answer must be the same, and signed. With `number` 0, it is verified."""
        sent = time.monotonic()

        def is_right(reply):
            is_signed = question.is_right(reply) and reply.signatures == 1
            return is_signed and (number % _VERIFIED_EVERY or self._verifies(dns.message.from_wire(reply.wire), sent))

        return question._replace(wire=with_do(question.wire), is_right=is_right, wants_signatures=True)

    def denied(self, number):
        """Ask for a name that the zone lacks. With DO, nearly each needs a new signature."""
        query, sent = query_for(f"nx{number}.{ZONE}"), time.monotonic()
        if number >> 16 & 1:
            return Question("denied", query, is_absent)

        def is_right(reply):
            if reply[:2] != (0, []) or int.from_bytes(reply.wire[8:10]) != 4:  # the SOA, the NSEC and their signatures
                return False
            if number % _VERIFIED_EVERY:
                return True
            message = dns.message.from_wire(reply.wire)
            return _denies_the_name(message) and self._verifies(message, sent)

        return Question("denied", with_do(query), is_right, wants_signatures=True)

    def _verifies(self, message, sent):
        rrsets = {(each.name, each.rdtype, each.covers): each for each in message.answer + message.authority}
        for (owner, rdtype, covers), rrset in rrsets.items():
            if covers or not owner.is_subdomain(_APEX):
                continue
            signatures = rrsets.get((owner, dns.rdatatype.RRSIG, rdtype))
            if flaw := self._flaw(rrset, signatures[0], sent) if signatures else "is missing":
                self.complaints.append(f"the signature of {rrset} {flaw}")
                return False
        self.verified += 1
        return True

    def _flaw(self, rrset, signature, sent):
        """A signature must be valid by the daemon's clock, which may have been stepped since the query was sent."""
        spans = self._daemon.clock_spans(sent)
        if not any(signature.inception <= last and first <= signature.expiration for first, last in spans):
            return f"is valid from {signature.inception} to {signature.expiration}, and the clock showed {spans}"
        try:
            self._validate(rrset, signature, self._keys, now=signature.inception)
        except dns.exception.ValidationFailure as error:
            return f"is bogus: {error}"
        return None


def _denies_the_name(message):
    name = message.question[0].name
    proof = message.get_rrset(message.authority, name, "IN", "NSEC")
    types = proof and {dns.rdatatype.from_text(each) for each in proof[0].to_text().split()[1:]}
    return types == {dns.rdatatype.RRSIG, dns.rdatatype.NSEC, _NXNAME} and proof[0].next.parent() == name
