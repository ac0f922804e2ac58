"""Each walkthrough, typed into fresh machines that have the package. The internet is played by the test.

A `console` block has commands after the names of their hosts, and some of the lines that they print, where … stands for
any text. A block with `HOSTS:PATH` after its language is saved there, and one with `HOSTS:>>PATH` is appended.
"""

import contextlib
import re
import shutil

import dns.rdatatype

from tests.rig.machine import ROOT, eventually
from tests.rig.machines import Network
from tests.rig.upstream import Upstream, reply_to
from tests.rig.web import Authority, response, web_server

WEB = "192.0.2.1"  # the address of every name on the internet


def steps_of(name):
    """Yield the hosts, the command or the file's place, and the lines that are expected or saved."""
    page = (ROOT / f"docs/walkthrough-{name}.md").read_text()
    for heading, body in re.findall(r"^```(.*?)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if heading == "console":
            assert re.match(r"[\w,]+[#$] ", body), f"this block does not begin with a host's prompt:\n{body}"
            for hosts, command, lines in re.findall(
                r"^([\w,]+)[#$] (.*)\n((?:(?![\w,]+[#$] ).*\n)*)", body, re.MULTILINE
            ):
                yield hosts.split(","), command, lines.splitlines()
        else:
            hosts, place = heading.split()[1].split(":")
            yield hosts.split(","), place, body


def shows(output, expected):
    lines = (" ".join(line.split()) for line in output.splitlines())
    patterns = (re.escape(" ".join(line.split())).replace("…", ".*") for line in expected)
    return all(any(re.fullmatch(pattern, line) for line in lines) for pattern in patterns)


def type_in(host, command, expected):
    """A command that shows something is repeated until it does, as its reader would."""
    results = []

    def is_shown():
        results.append(host.attempt(command))
        return not results[-1][0] and shows(results[-1][1], expected)

    with contextlib.suppress(AssertionError):
        return eventually(is_shown, 30 if expected else 0)
    raise AssertionError(f"{host.name}# {command}\n{results[-1][1]}")


def follow(name, hosts, after=lambda _: None):
    steps = list(steps_of(name))
    assert any(lines and isinstance(lines, list) for _, _, lines in steps), f"{name}: no command shows its output"
    for names, step, lines in steps:
        for host in map(hosts.get, names):
            if isinstance(lines, str):
                host.write(step.removeprefix(">>"), lines, ">>" if step.startswith(">>") else ">")
            elif copy := re.fullmatch(r"scp -p (\S+) (\w+):(\S+)", step):  # the machines have no SSH server
                shutil.copy(f"{host.root}{copy[1]}", f"{hosts[copy[2]].root}{copy[3]}")
            else:
                type_in(host, step, lines)
        after(step)


def resolver(network, host, port=53, tls=None):
    def respond(query):
        return reply_to(query, f"@ 300 A {WEB}" if query.question[0].rdtype == dns.rdatatype.A else "")

    with network.world.entered():
        network.enter_context(contextlib.closing(Upstream(respond, tls, port, host)))


def web(network, host, port, body, tls=None):
    with network.world.entered():
        network.enter_context(web_server(lambda _: response(body), tls, host, port))


def test_a_resolver_for_a_home_or_an_office(tmp_path, package):
    authority = Authority(tmp_path)
    with Network(tmp_path, "192.168.1.1/24", "9.9.9.9", "149.112.112.112", WEB) as network:
        resolver(network, "192.168.1.1")
        for host in ("9.9.9.9", "149.112.112.112"):
            resolver(network, host, 853, authority.server("dns.quad9.net"))
        web(network, WEB, 443, b"||doubleclick.net^\n", authority.server("adguardteam.github.io"))
        network.client("laptop", "192.168.1.30/24")
        network.client("tablet", "192.168.1.40/24")
        server = network.machine("server", "192.168.1.2/24").upload(package)
        server.write("/etc/ssl/certs/ca-certificates.crt", authority.path.read_text())
        server.write("/etc/systemd/resolved.conf", "[Resolve]\nDNS=192.168.1.1\nLLMNR=no\n")
        server.run("dpkg -i --force-confold /var/cache/apt/archives/systemd-resolved_*.deb")
        server.run("systemctl restart systemd-resolved")
        assert "127.0.0.53" in server.run("ss -lnu")

        def after(step):
            if step.endswith("resolved.conf.d/shardns.conf"):  # a real machine has its router from DHCP, for the link
                server.write("/etc/systemd/resolved.conf", "[Resolve]\nLLMNR=no\n")
                server.run("resolvectl dns eth0 192.168.1.1")

        follow("office", network.hosts, after)
        assert '"error":null' in server.run("shardns status --json").replace(" ", "").partition('"workers"')[0]


def test_an_authoritative_fleet_on_etcd(tmp_path, package):
    with Network(tmp_path, "198.51.100.1/24", "198.51.100.3/24") as network:
        network.world.ip("route add local 198.51.100.2 dev lo")  # it refuses connections
        for host in ("198.51.100.1", "198.51.100.3"):
            web(network, host, 80, b"ok")
        network.client("client", "192.0.2.77/24")
        network.machine("db", "10.0.0.5/24")
        network.machine("ns3", "203.0.113.3/24")
        for number in (1, 2):
            network.machine(f"ns{number}", f"203.0.113.{number}/24", f"10.0.0.{number}/24").upload(package)
        follow("fleet", network.hosts)


def test_replacing_dnsmasq_on_a_router(tmp_path, package):
    with Network(tmp_path, "9.9.9.9") as network:
        resolver(network, "9.9.9.9")
        network.client("laptop", "192.168.1.30/24")
        router = network.machine("router", "192.168.1.1/24").upload(package)
        router.write("/var/lib/misc/dnsmasq.leases", "0 02:00:00:00:00:01 192.168.1.123 printer *\n")
        router.run("cd /var/cache/apt/archives && dpkg -i $(ls dnsmasq_*.deb runit-helper_*.deb)")
        follow("router", network.hosts)
