"""A CA that was made with OpenSSL's defaults lacks extensions that Python 3.13 demands unless it is told not to."""

import socket
import ssl
import subprocess

import pytest

from appliance.system.certificates import client_context
from tests.rig.machine import require
from tests.rig.web import web_server
from workers.forwarding.streams.trust import Trust

NEW_KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"


@pytest.mark.parametrize(
    "context_for",
    [client_context, lambda ca: Trust(str(ca), ca.read_bytes()).new_context("tls")],
    ids=["builder", "worker"],
)
def test_a_plain_private_ca_is_trusted_under_any_python(tmp_path, monkeypatch, context_for):
    def as_in_python_3_13(**options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def shake_hands(context):
        with socket.create_connection(("127.0.0.1", port)) as sock:
            context.wrap_socket(sock, server_hostname="server.test").close()

    require("openssl", "openssl")
    (tmp_path / "names").write_text("subjectAltName = DNS:server.test")
    for command in (
        f"req -x509 {NEW_KEY} -subj /CN=ca -keyout ca.key -out ca.pem",
        f"req {NEW_KEY} -subj /CN=server.test -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -set_serial 1 -extfile names -out server.pem",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    server, create = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.create_default_context
    server.load_cert_chain(tmp_path / "server.pem", tmp_path / "server.key")
    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    with web_server(None, server) as port:
        with pytest.raises(ssl.SSLCertVerificationError, match="key usage"):
            shake_hands(as_in_python_3_13(cafile=tmp_path / "ca.pem"))
        shake_hands(context_for(tmp_path / "ca.pem"))
