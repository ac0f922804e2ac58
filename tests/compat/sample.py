"""An appliance with every kind of source, segment and key that the first release had.

It runs in a network namespace, since the ports of its URLs are part of what it stores.
"""

import base64
import contextlib
import io
import json
import textwrap
from pathlib import Path

import dns.edns
import dns.rcode

from tests.rig.appliance import Appliance, records
from tests.rig.web import response, web_server

RELEASES = Path(__file__).with_name("releases")
WEB_PORT = 8080

CONFIG = f"""
    [hosts]
    sources = ["hosts", "http://127.0.0.1:{WEB_PORT}/hosts", "store:/large"]
    inline = "192.0.2.1 inline.test"

    [[zone]]
    name = "file.test"
    file = "zone"

    [[zone]]
    name = "stored.test"
    file = "store:/zone"

    [[zone]]
    name = "plain.test"

    [[blocklist]]
    source = "list"

    [[blocklist]]
    source = "http://127.0.0.1:{WEB_PORT}/list"
    mode = "nxdomain"

    [[blocklist]]
    source = "store:/list"

    [[route]]
    names = ["cdn.plain.test"]
    source = "routes"
    default = "fra"
    pops = {{ fra = ["198.51.100.1"], lon = ["198.51.100.2", "2001:db8::2"] }}

    [[forward.rule]]
    domains = ["forwarded.example"]
    upstreams = ["tls://127.0.0.1:1#upstream.example"]

    [[ipset]]
    table = "inet absent"
    ipv4 = "absent"
    domains = ["forwarded.example"]
    sources = ["domains"]

    [transfer]
    allow = ["127.0.0.2"]
    tsig = {{ name = "xfr", secret_file = "xfr.key" }}

    [[reverse_zone]]
    cidr = "10.1.0.0/16"
    pattern = "configured-{{ip}}.plain.test."
"""
ZONE = "$TTL 300\n@ SOA ns hostmaster 2001 3600 600 86400 60\n@ NS ns\nns A 192.0.2.53\n"
FILES = {
    "hosts": "192.0.2.2 file-host.test *.below.test\n127.0.0.2 checked.test # +etcdhosts ttl=7 weight=3 hc=tcp:1\n",
    "zone": ZONE + '@ MX 10 ns\nwww CNAME ns\n* TXT "any name"\nchild NS ns.child\nns.child A 192.0.2.54\n',
    "list": "exact.test\n||subtree.test^\n@@||ok.subtree.test^\n/^regex[0-9]+\\./\n192.0.2.66 sunk.test\nnot a rule\n",
    "domains": "more.forwarded.example\n",
    "routes": "10.0.0.0/8 lon\n10.2.0.0/16 fra\n2001:db8::/32 lon\n",
}
DOWNLOADS = {"/hosts": b"192.0.2.3 url-host.test\n", "/list": b"url-blocked.test\n"}
# The comments take the value past 1 MiB, so that its two hosts are in different chunks.
LARGE = "192.0.2.4 first-chunk.test\n" + 20_000 * f"# {60 * '-'}\n" + "192.0.2.5 last-chunk.test\n"
STORED = [("/large", LARGE), ("/zone", ZONE), ("/list", "replaced.test\n"), ("/list", "store-blocked.test\n")]
CHANGES = [
    "host add 192.0.2.6 added.plain.test --weight 2 --ttl 30",
    "host add 2001:db8::6 added.plain.test",
    "block add command-blocked.test --ip 192.0.2.7",
    "allow add ok.command-blocked.test --exact",
    "reverse create 10.3.0.0/24 created-{4}.plain.test. --org acme --project web --ttl 90",
    "reverse create 2001:db8:3::/48 {full}.plain.test.",
    "reverse override 10.3.0.1 gateway.plain.test",
]

# A name, a type, and perhaps a client subnet.
QUESTIONS_OF_FILES = [
    *(f"{name}.test A" for name in ("file-host", "a.below", "checked", "www.file", "a.child.file", "sunk")),
    *(f"{name}.test A" for name in ("exact", "a.exact", "a.subtree", "ok.subtree", "regex7")),
    *(f"file.test {rtype}" for rtype in ("SOA", "MX")),
    "any.file.test TXT",
    "2.2.0.192.in-addr.arpa PTR",
    "cdn.plain.test A 10.9.0.0/24",
    "cdn.plain.test A 10.2.0.0/24",
    "cdn.plain.test AAAA 2001:db8::/56",
]
QUESTIONS_OF_URLS = ["url-host.test A", "url-blocked.test A"]
QUESTIONS_OF_THE_STORE = [
    *(f"{name}.test A" for name in ("first-chunk", "last-chunk", "ns.stored", "store-blocked", "replaced")),
    *(f"{name}.test A" for name in ("a.command-blocked", "ok.command-blocked", "created-9.plain", "absent.plain")),
    *(f"added.plain.test {rtype}" for rtype in ("A", "AAAA")),
    *(f"{zone} SOA" for zone in ("stored.test", "plain.test", "0.3.10.in-addr.arpa")),
    *(f"{last}.0.3.10.in-addr.arpa PTR" for last in (1, 9)),
    "1." + 19 * "0." + "3.0.0.0.8.b.d.0.1.0.0.2.ip6.arpa PTR",
]
QUESTIONS = ["inline.test A", "9.0.1.10.in-addr.arpa PTR"]
QUESTIONS += QUESTIONS_OF_FILES + QUESTIONS_OF_URLS + QUESTIONS_OF_THE_STORE

STORE_COMMANDS = ["host list", "block list", "allow list", "reverse list", "reverse list --org acme --project web"]
STORE_COMMANDS += ["reverse get 10.3.0.0/24"]
HISTORY_COMMANDS = ["store list", "store history /list"]
EXPLAIN_COMMANDS = ["explain cdn.plain.test --ecs 10.9.0.0/24", "explain file-host.test", "explain regex7.test"]


class Sample(Appliance):
    """Needs its directory to be the current one.

    A state directory knows each file by its whole path. Naming the files through /proc/self/cwd lets a stored sample
    be opened anywhere.
    """

    def __init__(self, directory):
        super().__init__(directory)
        self.config = Path("/proc/self/cwd/shardns.toml")

    def __exit__(self, failure, *_):
        """Shows the log only after a failure."""
        with contextlib.nullcontext() if failure else contextlib.redirect_stdout(io.StringIO()):
            super().__exit__()

    def configure(self, sections="", **options):
        super().configure(textwrap.dedent(CONFIG) + textwrap.dedent(sections), **options)

    def write_files(self):
        for name, text in FILES.items():
            self.write(name, text)
        self.write("xfr.key", base64.b64encode(bytes(32)).decode())

    def fill_store(self):
        for key, value in STORED:
            assert self.run("store", "put", key, "-", input=value).returncode == 0
        for change in CHANGES:
            self.report(*change.split())

    def answers(self, questions=QUESTIONS):
        return {question: self._answer(*question.split()) for question in questions}

    def contents(self):
        """The rules of each source, and the health checks, as `status` has them.

        While etcd is down, the commands' sources that were never read are listed too, and a later release has more.
        So are the pauses and the drains, which the answers show.
        """
        status = self.status()
        status["sources"] = [each for each in status["sources"] if each["rules"] or not each["error"]]
        status["sources"] = [each for each in status["sources"] if each["kind"] not in ("pauses", "drains")]
        sources = [[each["source"], each["kind"], each["rules"], each["skipped"]] for each in status["sources"]]
        return sources + [[each["name"], each["address"], each["check"]] for each in status["health"]]

    def reports(self, commands):
        return {command: self.report(*command.split()) for command in commands}

    def _answer(self, name, rtype, subnet=None):
        options = {"options": [dns.edns.ECSOption.from_text(subnet)]} if subnet else {}
        reply = self.ask(name, rtype, **options)
        return {
            "rcode": dns.rcode.to_text(reply.rcode()),
            "records": records(reply),
            "ttls": [rrset.ttl for rrset in reply.answer],
            "authority": [f"{rrset.name} {rrset.rdtype.name}" for rrset in reply.authority],
            "scopes": [option.scopelen for option in reply.options if option.otype == dns.edns.OptionType.ECS],
        }


@contextlib.contextmanager
def serving_downloads():
    with web_server(lambda request: response(DOWNLOADS[request.path], ETag='"1"'), port=WEB_PORT):
        yield


def write_json(path, content):
    path.write_text(json.dumps(content, indent=1) + "\n")
