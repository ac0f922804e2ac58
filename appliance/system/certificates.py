"""Loads certificate and key files. OpenSSL is given copies, as it reads neither UTF-16 nor lines that end in CR."""

import contextlib
import os
import ssl
from collections.abc import Iterator
from pathlib import Path

from appliance.errors import OperatorError, describe_os_error
from appliance.sources.text import Document, read_text

MAX_BYTES = 16 * 2**20  # a bundle of all public certificate authorities is about a quarter of a MiB


def read_pem(path: Path) -> bytes:
    return read_text(Document(f"cannot load {path}", path=str(path), max_bytes=MAX_BYTES)).encode(errors="replace")


@contextlib.contextmanager
def loading(*files: Path | None) -> Iterator[list[str | None]]:
    """Yield the path of a clean copy of each file, and turn OpenSSL's failure to load them into OperatorError."""
    try:
        with contextlib.ExitStack() as stack:
            yield [stack.enter_context(_in_memory(read_pem(file))) if file else None for file in files]
    except OSError as error:
        named = ", ".join(str(file) for file in files if file)
        raise OperatorError(f"cannot load {named}: {describe_os_error(error)}") from None


@contextlib.contextmanager
def _in_memory(data: bytes) -> Iterator[str]:
    with os.fdopen(os.memfd_create("pem"), "wb") as copy:
        copy.write(data)
        copy.flush()
        yield f"/proc/self/fd/{copy.fileno()}"


def client_context(ca: Path | None, cert: Path | None = None, key: Path | None = None) -> ssl.SSLContext:
    """Make a TLS client context. Without `ca`, it trusts the system's certificate authorities."""
    with loading(ca, cert, key) as (ca_copy, cert_copy, key_copy):
        context = ssl.create_default_context(cafile=ca_copy)
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # Python 3.13's default, which refuses many private CAs
        if cert_copy:
            context.load_cert_chain(cert_copy, key_copy, password="")
    return context
