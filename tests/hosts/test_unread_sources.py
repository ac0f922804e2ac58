"""A zone holds back the denials that a source which has never been read could make untrue, and no others."""

import contextlib

import pytest

from tests.rig.machine import eventually, free_port
from tests.rig.signing import sign_file
from tests.rig.upstream import Upstream

ZONES = '[[zone]]\nname = "z.test"\n[[zone]]\nname = "s.test"\nfile = "signed"\n'
INLINE = 'inline = "192.0.2.1 www.z.test www.o.test"\n'


def denials(appliance, zone, **options):
    asked = [("www", "MX"), ("www", "AAAA"), ("www", "PTR"), ("none", "MX")]
    return [appliance.lookup(f"{name}.{zone}", rtype, **options) for name, rtype in asked]


@pytest.fixture
def appliance(appliance):
    sign_file(appliance.directory / "signed", "s.test", "$TTL 60\n@ SOA ns h 1 1 1 1 1\n@ NS ns.x.\nwww A 192.0.2.1\n")
    return appliance


def test_unread_hosts_may_add_names_addresses_and_pointers(appliance):
    hosts = f'[hosts]\n{INLINE}sources = ["http://127.0.0.1:{free_port()}/hosts"]\n'
    appliance.configure(f'{hosts}{ZONES}[[zone]]\nname = "o.test"\nsign = true', workers=1)
    assert denials(appliance.start(), "z.test") == ["NODATA", *3 * ["SERVFAIL"]]
    assert denials(appliance, "s.test") == [*3 * ["NODATA"], "NXDOMAIN"]
    eventually(lambda: appliance.ask("o.test", "DNSKEY").answer)
    assert denials(appliance, "o.test", want_dnssec=True) == 4 * ["SERVFAIL"]  # its NSEC would deny AAAA too


def test_an_unread_store_may_add_anything_but_to_a_signed_file(appliance):
    appliance.configure(f'[etcd]\nendpoints = ["http://127.0.0.1:{free_port()}"]\n[hosts]\n{INLINE}{ZONES}', workers=1)
    assert denials(appliance.start(), "z.test") == 4 * ["SERVFAIL"]
    assert denials(appliance, "s.test") == [*3 * ["NODATA"], "NXDOMAIN"]


@pytest.mark.parametrize("source", ['file = "store:/zone"', 'primaries = ["127.0.0.1:{}"]'], ids=["file", "secondary"])
def test_an_unread_zone_still_falls_through(appliance, source):
    zone = f'[[zone]]\nname = "z.test"\nfallthrough = true\n{source.format(free_port())}\n'
    with contextlib.closing(Upstream()) as upstream:
        forward = f'[forward]\nupstreams = ["{upstream.url}"]\n[transfer]\nallow = ["127.0.0.1"]\n'
        appliance.configure(f"{forward}[hosts]\n{INLINE}{zone}", workers=1)
        assert appliance.start().lookup("www.z.test") == ["192.0.2.1"]
        assert appliance.lookup("www.z.test", "MX") == "SERVFAIL"
        assert appliance.lookup("public.z.test") == appliance.lookup("public.test") != "SERVFAIL"
        assert appliance.lookup("z.test", "AXFR", tcp=True) == "SERVFAIL"
