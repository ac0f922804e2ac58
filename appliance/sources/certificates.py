"""Reads the certificate and the key of the listeners, and says what is wrong with a pair."""

import base64
import contextlib
import re
import warnings

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_der_private_key

from appliance.sources.certificate_dates import wrong_dates
from appliance.sources.text import Document, SourceError, begins_with, read_text
from shm.manifest import Certificate
from workers.transport.connections.tls import TlsContext

MAX_BYTES = 2**17

_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----((?:(?!-----).)*)(-----END \1-----)?", re.DOTALL)
_UNREADABLE = (
    ValueError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)


def read_pair(cert: Document, key: Document, must_be_current: bool) -> Certificate:
    """Raises SourceError. With `must_be_current`, it also refuses a certificate that is not valid at this time."""
    with warnings.catch_warnings(action="ignore"):  # of certificates that break a rule which clients do not enforce
        chain, private_key = [_certificate(cert, *block) for block in _blocks(cert, "CERTIFICATE")], _key(key)
        try:
            if chain[0].public_key() != private_key.public_key():
                raise SourceError(f"{key.label}: it is not the key of the first certificate in {cert.label}")
            if not _is_usual(chain[0]):
                raise ValueError("its key is not RSA, ECDSA on P-256, P-384 or P-521, Ed25519 or Ed448")
            pair = Certificate(
                [each.public_bytes(Encoding.DER) for each in chain],
                private_key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption()),
                _names(chain[0]),
                int(chain[0].not_valid_before_utc.timestamp()),
                int(chain[0].not_valid_after_utc.timestamp()),
            )
            TlsContext(pair.chain, pair.key)
        except _UNREADABLE as error:
            raise SourceError(f"{cert.label}: {error}") from None
    if must_be_current and (fault := wrong_dates(pair)):
        raise SourceError(f"{cert.label}: it {fault}")
    return pair


def chain_fault(pair: Certificate) -> str | None:
    """What may keep clients from verifying it. A private authority often issues directly, so this refuses nothing."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        chain = list(map(x509.load_der_x509_certificate, pair.chain))
        if len(chain) == 1 and chain[0].issuer != chain[0].subject:
            return "it lacks the certificate of its issuer, which clients need unless they trust that directly"
        if len(chain) > 1 and chain[0].issuer not in [each.subject for each in chain[1:]]:
            return "the certificate of its issuer is not among those that follow it"
    return None


def _is_usual(certificate: x509.Certificate) -> bool:
    if isinstance(key := certificate.public_key(), ec.EllipticCurvePublicKey):
        return key.curve.name in ("secp256r1", "secp384r1", "secp521r1")
    kinds = x509.PublicKeyAlgorithmOID
    return certificate.public_key_algorithm_oid in (kinds.RSAES_PKCS1_v1_5, kinds.ED25519, kinds.ED448)


def _blocks(document: Document, wanted: str) -> list[tuple[int, bytes]]:
    """Return the line and the content of each PEM block whose label ends in `wanted`. There is at least one."""
    if document.path and begins_with(document.path, b"\x30\x82"):
        raise SourceError(f"{document.label}: it is binary, as DER and PKCS #12 are; convert it to PEM")
    text, found = read_text(document.within(MAX_BYTES)), []
    if text.rstrip().rpartition("\n")[2].startswith("-") and not text.rstrip().endswith("-----"):
        raise SourceError(f"{document.label}: it is cut off")
    line, counted = 1, 0
    for block in (each for each in _BLOCK.finditer(text) if each[1].endswith(wanted)):
        line, counted = line + text.count("\n", counted, block.start()), block.start()
        if "ENCRYPTED" in block[1] or "Proc-Type:" in block[2]:
            raise SourceError(f"{document.label}:{line}: the key has a passphrase; `openssl pkey` can remove that")
        try:
            content = base64.b64decode("".join(block[2].split()), validate=True) if block[3] else b""
        except ValueError:
            content = b""
        if not content:
            raise SourceError(f"{document.label}:{line}: the {wanted.lower()} is cut off or damaged")
        found.append((line, content))
    if not found:
        raise SourceError(f"{document.label}: it has no {wanted.lower()} in PEM, which begins -----BEGIN {wanted}-----")
    return found


def _certificate(document: Document, line: int, der: bytes) -> x509.Certificate:
    try:
        return x509.load_der_x509_certificate(der)
    except _UNREADABLE:
        raise SourceError(f"{document.label}:{line}: the certificate is damaged") from None


def _key(document: Document) -> PrivateKeyTypes:
    line, der = _blocks(document, "PRIVATE KEY")[0]
    try:
        return load_der_private_key(der, None)
    except (*_UNREADABLE, TypeError):
        raise SourceError(f"{document.label}:{line}: the private key is damaged, or of an unknown kind") from None


def _names(certificate: x509.Certificate) -> list[str]:
    lists = (each.value for each in certificate.extensions if isinstance(each.value, x509.SubjectAlternativeName))
    return [name.lower() for each in lists for name in each.get_values_for_type(x509.DNSName)]
