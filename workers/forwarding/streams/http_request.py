"""What a DNS query over HTTPS looks like, in either version of HTTP (RFC 8484 section 4.1)."""

from urllib.parse import quote

from shm.manifest import UpstreamEntry

MAX_BODY = 65535
FIELDS = [
    (b"content-type", b"application/dns-message"),
    (b"accept", b"application/dns-message"),
    (b"accept-encoding", b"identity"),  # without this field, a server may use any coding (RFC 9110 section 12.5.3)
]


def authority_of(entry: UpstreamEntry) -> bytes:
    host = f"[{entry.name.partition('%')[0]}]".encode() if ":" in entry.name else entry.name.encode("idna")
    return host.removesuffix(b".") + (b":%d" % entry.port if entry.port != 443 else b"")


def target_of(entry: UpstreamEntry) -> bytes:
    return quote(entry.path, safe="/?%:@!$&'()*+,;=").encode()


def body_of(query: bytes) -> bytes:
    """HTTP tells the replies apart, so the id is 0."""
    return b"\0\0" + query[2:]
