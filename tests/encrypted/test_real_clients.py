"""kdig, dig, curl, h2load, dnsperf and Chromium, against the real daemon."""

import base64
import hashlib
import re

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from perf.rig.dnsperf import Dnsperf
from tests.rig.browser import chromium
from tests.rig.connections import MEDIA_TYPE, query, target
from tests.rig.machine import require, run
from tests.rig.web import response, web_server

HOSTS = "192.0.2.1 a.test\n127.0.0.1 web.example\n"


@pytest.fixture(scope="module")
def server(shared_listening):
    return shared_listening.serve_hosts(HOSTS, server='proxies = ["127.0.0.1"]')


@pytest.mark.parametrize(
    ("program", "scheme", "options"),
    [
        ("kdig", "tls", "+keepopen +padding"),
        ("kdig", "https", "+https"),
        ("kdig", "https", "+https +https-get"),
        ("kdig", "proxy+dns", "+proxy=10.0.0.1#4000-10.0.0.2#53"),
        ("kdig", "proxy+dns", "+tcp +proxy=fd00::1#4000-fd00::2#53"),
        ("dig", "tls", "+tls +keepalive"),
        ("dig", "https", "+https"),
        ("dig", "https", "+https-get"),
        ("dig", "http", "+http-plain"),
    ],
)
def test_kdig_and_dig(server, program, scheme, options):
    require(program, "knot-dnsutils" if program == "kdig" else "bind9-dnsutils")
    checks = [f"+tls-ca={server.authority.path}", "+tls-hostname=dns.test"] if scheme in ("tls", "https") else []
    printed = run(program, "@127.0.0.1", "-p", str(server.ports[scheme]), *options.split(), *checks, "+short", "a.test")
    assert printed.split() == ["192.0.2.1"]


def test_curl_finds_a_web_server(server):
    with web_server(lambda _: response(b"found")) as port:
        doh = ("--doh-url", f"https://127.0.0.1:{server.ports['https']}/dns-query", "--doh-insecure")
        assert run("curl", "-sf", "--noproxy", "*", *doh, f"http://web.example:{port}/") == "found"


@pytest.mark.parametrize("options", ["-m 100", "-m 100 -d", "-m 10 --h1", "-m 10 --h1 -d", "-m 100 -w 6 -W 16"])
def test_h2load(server, tmp_path, options):
    require("h2load", "nghttp2-client")
    (tmp_path / "query").write_bytes(query())
    more = [tmp_path / "query", "-H", f"content-type: {MEDIA_TYPE}"] if options.endswith("-d") else []
    printed = run(
        "h2load",
        "-n",
        "8000",
        "-c",
        "4",
        *options.split(),
        *more,
        f"https://127.0.0.1:{server.ports['https']}{target()}",
    )
    assert re.search(r"8000 succeeded.*\nstatus codes: 8000 2xx", printed), printed


def test_dnsperf(server, tmp_path):
    require("dnsperf", "dnsperf")
    (tmp_path / "queries").write_text(5000 * "a.test A\n")
    with Dnsperf(server.ports["tls"], tmp_path / "queries", 30, "-m", "dot", "-c", "4", "-n", "1") as load:
        assert load.report().rcodes == {"NOERROR": 5000}


@pytest.mark.namespace
def test_chromium_set_to_use_us_loads_a_page(listening, tmp_path):
    key = x509.load_pem_x509_certificate(listening.serve_hosts(HOSTS).cert.read_bytes()).public_key()
    pin = base64.b64encode(hashlib.sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest())
    flags = [
        f"--ignore-certificate-errors-spki-list={pin.decode()}",
        f"--user-data-dir={tmp_path}/profile",
        "--no-proxy-server",
    ]
    template = f"https://127.0.0.1:{listening.ports['https']}/dns-query{{?dns}}"
    settings = {"dns_over_https.mode": "secure", "dns_over_https.templates": template}
    with (
        web_server(lambda _: response(b"<p>found", Content_Type="text/html")) as port,
        chromium(flags, settings) as browser,
    ):
        browser.get(f"http://web.example:{port}/")
        assert browser.texts("p") == ["found"]
    assert listening.status()["transports"]["https"] > 0
    assert listening.metrics()("shardns_http_errors_total") == 0
