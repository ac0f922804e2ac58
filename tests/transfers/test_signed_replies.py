"""The size of the replies to signed queries, which dnspython builds and the engine does not."""

import base64

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import dns.tsig
import pytest

from tests.rig.engine import Answerer
from tests.rig.transfers import ixfr_query
from workers.addresses import pack_client
from workers.transfers.outgoing import OutgoingTransfers

PADDING, NSID = dns.edns.GenericOption(dns.edns.PADDING, bytes(8)), dns.edns.GenericOption(dns.edns.NSID, b"")
COOKIE = dns.edns.CookieOption(bytes(8), b"")
LONG = ".".join(3 * [60 * "x"] + [40 * "x"])
KEY = dns.tsig.Key("short", bytes(32), "hmac-sha512")
LONG_KEY = dns.tsig.Key(f"{LONG}.{29 * 'x'}".replace("x", "k"), KEY.secret, KEY.algorithm)
SIZES = (10, 1000, 1200, 64880)


def text_of(size):
    return " ".join("x" * min(249, size - at - 1) for at in range(0, size, 250))


@pytest.fixture(scope="module")
def ask():
    def ask(query, stream=False, key=KEY):
        """Return the reply, whose signature has been checked."""
        query.use_tsig(key)
        (wire,) = filter(None, transfers.answer(query.to_wire(max_size=65535), pack_client("::1"), stream))
        assert len(wire) <= (65535 if stream else max(query.payload, 512))
        return dns.message.from_wire(wire, key, query.mac)

    config = (
        f'[server]\nidentity = "{LONG[:128]}"\n[transfer]\nallow = ["::1"]\n[[zone]]\nname = "z.test"\nfile = "zone"\n'
    )
    for key in (KEY, LONG_KEY):
        config += f'[[key]]\nname = "{key.name}"\nalgorithm = "hmac-sha512"\nsecret_file = "key"\n'
    zone = [f"$TTL 60\n@ SOA a.{LONG}. b.{LONG}. 2 1 1 1 1\n@ NS ns.test.", "child NS ns.child"]
    zone += (f"s{size} TXT {text_of(size)}" for size in SIZES)
    zone += (f"ns.child AAAA ::{number + 1}" for number in range(50))
    zone += [f"{LONG} CNAME s64880", f"over CNAME {LONG}.a\n{LONG}.a CNAME {LONG}.b\n{LONG}.b CNAME {LONG}"]
    server = Answerer(config, key=base64.b64encode(KEY.secret), zone="\n".join(zone))
    transfers = OutgoingTransfers(server.engine, server.board)
    return ask


def query_for(name, *options, payload=1232):
    return dns.message.make_query(f"{name}.z.test", "TXT", payload=payload, options=list(options))


def shape(reply):
    return "TC" if reply.flags & dns.flags.TC else len(reply.answer), [option.otype for option in reply.options]


def test_a_reply_over_udp_is_not_padded(ask):
    assert [shape(ask(query_for(f"s{size}", PADDING))) for size in SIZES] == 2 * [(1, [])] + 2 * [("TC", [])]
    refusal = ask(dns.message.make_query("z.test", "AXFR", options=[PADDING]))
    assert (refusal.rcode(), shape(refusal)) == (dns.rcode.REFUSED, (0, []))


def test_a_reply_on_a_connection_is_padded_if_there_is_room(ask):
    assert shape(ask(query_for("s1000", PADDING), stream=True)) == (1, [dns.edns.PADDING])
    full = ask(query_for(LONG, PADDING), stream=True, key=LONG_KEY)
    assert shape(full) == (2, [])
    assert len(full.wire) > 65535 - 65535 % 468


def test_what_does_not_fit_is_truncated(ask):
    assert shape(ask(query_for("over"), stream=True)) == ("TC", [])
    assert shape(ask(query_for("child"))) == ("TC", [])  # its glue is needed (RFC 9471)
    assert shape(ask(query_for("s10", NSID, COOKIE, payload=512), key=LONG_KEY)) == ("TC", [dns.edns.COOKIE])
    assert shape(ask(ixfr_query("z.test", 1))) == ("TC", [])
