"""Whether a certificate is valid now. This is apart from reading one, which needs a large library."""

import time

from appliance.sources.pauses import time_text
from shm.manifest import Certificate

NOT_YET = "and so is not valid yet"


def wrong_dates(certificate: Certificate) -> str | None:
    """Return the rest of a sentence about the certificate, or None if it is valid."""
    if certificate.expires < time.time():
        return f"expired at {time_text(certificate.expires)}"
    return f"begins at {time_text(certificate.begins)}, {NOT_YET}" if certificate.begins > time.time() else None
