"""Which glue a referral must have room for (RFC 9471)."""

import dns.flags
import dns.message
import pytest

from tests.hosts.test_zone_files import CONFIG, HEAD, lines
from tests.rig.engine import Answerer


@pytest.mark.parametrize("options", [{}, {"use_edns": 0, "payload": 512}])
def test_only_glue_in_the_delegated_domain_must_fit(options):
    many = "$GENERATE 1-30 {} AAAA 2001:db8::$\n"
    text = "a NS ns.b\na NS ns.a\nb NS ns.b\nns.a A 192.0.2.1\nns.b A 192.0.2.2\n" + many.format("ns.b")
    zone = Answerer(CONFIG, zone=HEAD + text, hosts="")
    a, b = (
        dns.message.from_wire(zone.exchange(dns.message.make_query(name, "A", **options).to_wire()))
        for name in ("a.z.test", "b.z.test")
    )
    assert (bool(a.flags & dns.flags.TC), bool(b.flags & dns.flags.TC)) == (False, True)
    assert lines(a)[2:] == ["ns.a.z.test. 1 A 192.0.2.1", "ns.b.z.test. 1 A 192.0.2.2"]


def test_optional_glue_leaves_room_for_the_opt():
    for count in range(27, 30):
        for padding in (1, 6, 11):
            text = f"a NS ns\n$GENERATE 1-{count} ns A 192.0.2.$\n"
            query = dns.message.make_query(f"{padding * 'x'}.a.z.test", "A", use_edns=0, payload=512)
            reply = Answerer(CONFIG, zone=HEAD + text, hosts="").exchange(query.to_wire())
            fits = len(query.to_wire()) + 23 + 16 * count <= 512
            assert (reply[2] & 2, int.from_bytes(reply[10:12])) == (0, 1 + count * fits)
