"""Renewing the certificate, what is said of a wrong one, and discovery."""

import datetime
import os
import shutil
import ssl
import tempfile
import time
from pathlib import Path

import pytest
import trustme

from appliance.sources.certificates import chain_fault, read_pair
from appliance.sources.text import Document, SourceError
from tests.rig.appliance import outcome, shardns
from tests.rig.connections import framed, replies
from tests.rig.engine import Answerer
from tests.rig.machine import eventually, run

HOSTS = "192.0.2.1 a.test\n"
CA = trustme.CA()


def pair(*names, **options):
    issued = CA.issue_cert(*names or ["dns.test"], **options)
    return issued.cert_chain_pems[0].bytes(), issued.private_key_pem.bytes()


CERT, KEY = pair()
DAY = datetime.timedelta(days=1)


def served(server):
    """Return the certificates that the workers give, from enough connections to reach both."""
    found = set()
    for _ in range(24):
        with server.secure() as sock:
            found.add(ssl.DER_cert_to_PEM_cert(sock.getpeercert(True)))
    return found


def error_of(server):
    return next(each["error"] for each in server.status()["sources"] if each["kind"] == "certificate")


def test_a_renewal_as_certbot_makes_it_is_served_once_it_is_whole(listening):
    def link(path, to):
        path.unlink()
        path.symlink_to(to)

    old = {listening.serve_hosts(HOSTS).cert.read_text()}
    cert, key = listening.authority.files("renewed", "dns.test")
    context = listening.context()
    with listening.secure(context=context) as kept:
        link(listening.cert, cert)
        assert "server.key: it is not the key of the first certificate in" in eventually(lambda: error_of(listening))
        assert "it is not the key" in listening.run("status").stdout
        listening.children("worker")[0].kill()
        assert served(listening) == old
        listening.stop()
        assert served(listening.start()) == old
    with listening.secure(context=context) as kept:
        kept.sendall(framed())
        replies(kept, 1)
        link(listening.key, key)
        eventually(lambda: served(listening) == {cert.read_text()})
        kept.sendall(framed())
        assert (outcome(replies(kept, 1)[0]), error_of(listening)) == (["192.0.2.1"], None)
        with listening.secure(context=context, session=kept.session) as resumed:
            assert resumed.session_reused


def test_a_renewal_as_kubernetes_makes_it_is_served_and_its_expiry_is_a_metric(listening):
    def mount(version, days):
        (secret / version).mkdir(parents=True)
        expires = datetime.datetime.now(datetime.UTC).replace(microsecond=0) + days * DAY
        for name, content in zip(("tls.crt", "tls.key"), pair(not_after=expires), strict=True):
            (secret / version / name).write_bytes(content)
        (secret / "..data_tmp").symlink_to(version)
        (secret / "..data_tmp").replace(secret / "..data")
        return expires.timestamp()

    def expiry():
        return listening.metrics()("shardns_certificate_expiry_timestamp_seconds")

    secret = listening.directory / "secret"
    first, listening.cert, listening.key = mount("..1", -1), secret / "tls.crt", secret / "tls.key"
    for path in (listening.cert, listening.key):
        path.symlink_to(f"..data/{path.name}")
    status = listening.serve_hosts(HOSTS).status()
    assert (expiry(), status["error"]) == (first, f"the certificate expired at {status['certificate']['expires']}")
    second = mount("..2", 90)
    shutil.rmtree(secret / "..1")
    eventually(lambda: expiry() == second)
    assert listening.status()["certificate"]["seconds"] == pytest.approx(second - time.time(), abs=60)
    mount("..3", -2)
    assert "it expired at" in eventually(lambda: error_of(listening))
    assert (expiry(), listening.status()["error"]) == (second, None)


def read(cert, key):
    return read_pair(Document("cert", data=cert), Document("key", data=key), True)


def test_a_pair_reads_the_same_however_it_was_saved():
    def as_on_windows(data):
        return ("Bag Attributes\n" + data.decode()).replace("\n", " \r\n").encode("utf-16")

    chain = CERT + CA.cert_pem.bytes()
    assert read(as_on_windows(chain), as_on_windows(KEY)) == read(KEY + chain, chain + KEY) == read(chain, KEY)
    assert len(read(chain, KEY).chain) == 2


@pytest.mark.parametrize(
    ("cert", "key", "error"),
    [
        (b"", KEY, "cert: it has no certificate in PEM"),
        (KEY, CERT, "cert: it has no certificate in PEM"),
        (CERT, CERT, "key: it has no private key in PEM"),
        (CERT + CERT[:300], KEY, r"cert:\d+: the certificate is cut off"),
        (CERT + CERT[:12], KEY, "cert: it is cut off"),
        (CERT.replace(b"MII", b"AII", 1), KEY, "cert:1: the certificate is damaged"),
        (CA.cert_pem.bytes() + CERT, KEY, "key: it is not the key of the first certificate in cert"),
        (CERT, KEY.replace(b" EC PRIVATE", b" ENCRYPTED PRIVATE"), "key:1: the key has a passphrase"),
        (*pair(not_before=datetime.datetime.now(datetime.UTC) + DAY), "cert: it begins at .* not valid yet"),
        (CERT + 2**17 * b"\n", KEY, "cert: .*limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_pair_is_named_with_its_cause(cert, key, error):
    with pytest.raises(SourceError, match=error):
        read(cert, key)


@pytest.mark.parametrize(
    ("kind", "error"),
    [
        ("rsa:512", "OpenSSL refuses it: ee key too small"),
        ("ec -pkeyopt ec_paramgen_curve:secp256k1", "its key is not RSA, ECDSA on P-256"),
        ("ec -pkeyopt ec_paramgen_curve:P-256 -outform DER", "it is binary"),
    ],
)
def test_a_pair_that_clients_could_not_use_is_refused(tmp_path, kind, error):
    cert, key = (Document(name, str(tmp_path / name)) for name in ("cert", "key"))
    run(
        "openssl",
        "req",
        "-x509",
        "-newkey",
        *kind.split(),
        "-nodes",
        "-subj",
        "/CN=x",
        "-keyout",
        key.path,
        "-out",
        cert.path,
    )
    with pytest.raises(SourceError, match=f"cert: {error}"):
        read_pair(cert, key, True)


def test_a_chain_should_have_the_issuer():
    faults = [chain_fault(read(CERT + more, KEY)) for more in (CA.cert_pem.bytes(), b"", trustme.CA().cert_pem.bytes())]
    assert [fault and fault[:18] for fault in faults] == [None, "it lacks the certi", "the certificate of"]


def test_check_fails_for_a_certificate_that_is_not_valid_yet(listening):
    listening.configure()
    for path, content in zip(
        (listening.cert, listening.key), pair(not_before=datetime.datetime.now(datetime.UTC) + DAY), strict=True
    ):
        path.write_bytes(content)
    assert "is not valid yet" in listening.run("check").stderr


def test_a_start_needs_a_good_pair_and_check_says_so(listening):
    listening.configure()
    listening.key.write_bytes(KEY)
    for command in ("check", "serve"):
        result = listening.run(command)
        assert (result.returncode, "it is not the key of the first certificate" in result.stderr) == (1, True)


@pytest.mark.parametrize("by_state_dir", [False, True])
def test_check_notices_a_key_that_the_services_user_cannot_read(by_state_dir):
    if os.geteuid():
        pytest.skip("needs root")
    with tempfile.TemporaryDirectory() as name:
        directory, user = Path(name), "" if by_state_dir else 'user = "nobody"'
        config = f'[server]\nlisten = ["tls://127.0.0.1"]\nstate_dir = "."\n{user}\n[tls]\ncert = "cert"\nkey = "key"'
        for file, content in {"cert": CERT, "key": KEY, "config": config.encode()}.items():
            (directory / file).write_bytes(content)
            (directory / file).chmod(0o644)
        shutil.chown(directory, "nobody")
        assert shardns("check", "-c", directory / "config").returncode == 0
        (directory / "key").chmod(0o600)
        assert (
            f"tls.key: user nobody cannot read {directory}/key" in shardns("check", "-c", directory / "config").stderr
        )


def discovered(listen, names=("dns.test",), client="127.0.0.1", name="_DNS.resolver.arpa", rtype="SVCB"):
    cert, key = pair(*names)
    config = f'[server]\nlisten = {listen}\n[tls]\ncert = "pair"\n[[group]]\nname = "kids"\nids = ["k3v9x2m7"]'
    found = Answerer(config, pair=cert + key).lookup(name, rtype, client)
    return found if isinstance(found, str) else [each.replace('"', "").replace("key7", "dohpath") for each in found]


def test_discovery_gives_the_listeners_that_clients_reach_directly():
    listen = ["tls://192.0.2.1", "tls://[2001:db8::1]", "tls://127.0.0.1:8853", "https://0.0.0.0:8443/q"]
    assert discovered([*listen, "192.0.2.1", "http://192.0.2.1", "proxy+tls://192.0.2.1:854"]) == [
        "1 dns.test. alpn=h2 port=8443 dohpath=/q{?dns}",
        "2 dns.test. alpn=dot port=853 ipv4hint=192.0.2.1 ipv6hint=2001:db8::1",
    ]
    assert discovered(listen, client="198.51.100.1") == "REFUSED"
    assert discovered(listen, rtype="A") == discovered(listen, name="_dnx.resolver.arpa") == "NODATA"
    assert discovered(["192.0.2.1"]) == discovered(listen, ["192.0.2.1"]) == "NODATA"


def test_discovery_names_no_wildcard_and_no_id():
    assert discovered(["tls://[::]"], ["*.x.test", "y.test"]) == ["2 y.test. alpn=dot port=853"]
    assert discovered(["tls://[::]"], ["k3v9x2m7.x.test", "*.x.test"]) == ["2 dns.x.test. alpn=dot port=853"]
