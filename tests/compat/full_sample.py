"""The sample with all that can be stored today. A new release is recorded from this one.

`make compat` runs the smaller one in sample.py, which every release can serve.
"""

import contextlib
import json

import trustme

from tests.compat import sample
from tests.rig.machine import eventually
from tests.rig.scripted_primary import HOST, ScriptedPrimary, soa
from tests.rig.signing import sign_file

_PRIMARY_PORT = 5353
_DECADES = 1_500_000_000  # seconds; what a sample holds must not expire while the tests use it

CONFIG = f"""
[[zone]]
name = "signed.test"
sign = true

[[zone]]
name = "presigned.test"
file = "presigned"

[[zone]]
name = "secondary.test"
primaries = ["{HOST}:{_PRIMARY_PORT}"]

[[route]]
names = ["geo.plain.test"]
geo = ["geofeed.csv"]
places = {{ "country:GB" = "man", "country:US" = "sjc" }}
default = "ams"
pops = {{ ams = ["198.51.100.3"], man = ["198.51.100.4"], sjc = ["198.51.100.5"] }}

[[group]]
name = "paused"
clients = ["10.7.0.0/16"]

[tls]
cert = "certificate.pem"

[history]
"""
FILES = [*sample.FILES, "presigned", "geofeed.csv", "certificate.pem"]
CHANGES = ["record add www.signed.test TXT stored", "drain sjc", "blocking pause 1h --group paused"]
QUESTIONS = [
    *sample.QUESTIONS,
    *("signed.test DNSKEY", "www.signed.test TXT", "presigned.test DNSKEY", "www.secondary.test A"),
    *(f"geo.plain.test A 10.{number}.0.0/24" for number in (4, 5)),
]
STORE_COMMANDS = [*sample.STORE_COMMANDS, "record list", "dnssec ds signed.test"]
PAST_QUERY = "history --name remembered.plain.test"
EXPLAIN_COMMANDS = [*sample.EXPLAIN_COMMANDS, "explain exact.test --client 10.7.0.1"]


class FullSample(sample.Sample):
    def configure(self, sections="", **options):
        super().configure(CONFIG + sections, **options)

    def write_files(self):
        super().write_files()
        self.write("geofeed.csv", "10.4.0.0/16,GB,,,\n10.5.0.0/16,US,,,\n")
        sign_file(self.directory / "presigned", "presigned.test", sample.ZONE, "-e", f"now+{_DECADES}")
        pair = trustme.CA().issue_cert("dns.test").private_key_and_cert_chain_pem
        pair.write_to_path(self.directory / "certificate.pem")

    def fill_store(self):
        super().fill_store()
        for change in CHANGES:
            self.report(*change.split())
        key = "/shardns/v1/pause/group/paused"  # the command pauses for a year at most
        pause = json.loads(self.run("store", "get", key).stdout)
        pause["until"] += _DECADES
        assert self.run("store", "put", key, "-", input=json.dumps(pause)).returncode == 0

    def fill_history(self):
        self.ask("remembered.plain.test")
        eventually(lambda: self.run(*PAST_QUERY.split()).stdout)


@contextlib.contextmanager
def serving_sources():
    """Run the web server and the primary."""
    with sample.serving_downloads(), ScriptedPrimary("secondary.test", _PRIMARY_PORT) as primary:
        primary.serve(soa(1, expire=_DECADES), "www A 192.0.2.80")
        yield
