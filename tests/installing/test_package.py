"""The Debian package on a machine with a real systemd: installing, upgrading under load, and removing."""

import json
import re
import subprocess

from tests.rig.machine import eventually, require
from tests.rig.machines import Network

CONFIGURATION = """
[server]
listen = ["192.168.1.2:53"]
query_log = "/var/log/shardns/queries.jsonl"
[hosts]
inline = "192.0.2.1 a.test"
[history]
"""
# Makes a package of a later version.
REPACK = """
dpkg-deb --raw-extract shardns_*.deb /var/tmp/next && cd /var/tmp/next
sed -i 's/^Version: .*/Version: 99/' DEBIAN/control
cd usr/lib/shardns/lib/*/site-packages/appliance
sed -i 's/^VERSION = .*/VERSION = "99"/' __init__.py && python3 -m py_compile __init__.py
dpkg-deb -Znone --build /var/tmp/next /root/next.deb
"""
COMPLETE = """
source /usr/share/bash-completion/completions/shardns
COMP_WORDS=({words}) COMP_CWORD={last} COMP_LINE='{words}'
$(complete -p shardns | sed 's/.*-F \\([^ ]*\\).*/\\1/')
echo "${{COMPREPLY[@]}}"
"""


def status(machine):
    return json.loads(machine.run("shardns status --json"))


def completions(machine, words):
    return machine.run(COMPLETE.format(words=words, last=words.count(" "))).split()


def test_it_starts_is_upgraded_without_losing_a_query_and_is_removed(tmp_path, package):
    require("dnsperf", "dnsperf")
    (tmp_path / "questions").write_text("a.test A\n")
    with Network(tmp_path, "192.168.1.1/24") as network:
        server = network.machine("server", "192.168.1.2/24").upload(package)
        server.run("groupadd --system shardns")  # as an operator does to give it a secret before installing
        server.run("dpkg --path-include='/usr/share/*' -i shardns_*.deb")
        assert (server.run("systemctl is-enabled shardns"), status(server)["ready"]) == ("enabled\n", True)
        assert server.run("dig +short @127.0.0.1 localhost") == "127.0.0.1\n"
        assert re.search(r"shardns dnssec roll.*EXIT STATUS", server.run("man shardns"), re.DOTALL)
        assert (completions(server, "shardns dnss"), completions(server, "shardns top b")) == (["dnssec"], ["blocked"])

        server.write("/etc/shardns/shardns.toml", '[[blocklist]]\nsource = "ads"\n', ">>")
        assert "user shardns cannot read /etc/shardns/ads" in server.run(
            "umask 077; echo a.test >/etc/shardns/ads; shardns check; rm /etc/shardns/ads"
        )
        assert "run this as root" in server.attempt("HOME=/tmp setpriv --reuid 1 shardns status")[1]
        server.write("/etc/shardns/shardns.toml", CONFIGURATION)
        server.run(f"set -e; systemctl reload shardns; shardns block add kept.test; {REPACK}")
        before = status(server)
        load = [
            "dnsperf",
            "-s",
            "192.168.1.2",
            "-d",
            tmp_path / "questions",
            "-Q",
            "500",
            "-l",
            "120",
            "-c",
            "8",
            "-t",
            "30",
        ]
        with subprocess.Popen([*network.world.prefix, *load], stdout=subprocess.PIPE, text=True) as dnsperf:
            try:
                eventually(lambda: status(server)["results"]["local"] > before["results"]["local"])
                server.write("/etc/shardns/shardns.toml", "[nonsense]\n", ">>")
                failed, said = server.attempt("dpkg -i next.deb")
                assert (failed, "nonsense" in said, "The old version of shardns is still serving" in said) == (
                    1,
                    True,
                    True,
                )
                server.write("/etc/shardns/shardns.toml", CONFIGURATION)
                server.run("dpkg --configure shardns")
            finally:
                dnsperf.send_signal(2)
            report = dnsperf.stdout.read()
        after = status(server)
        assert (after["version"], after["pid"], after["error"]) == ("99", before["pid"], None)
        assert re.search(r"Queries lost: +0 ", report), report
        answered = int(re.search(r"NOERROR (\d+) \(100", report)[1])
        eventually(lambda: int(server.run("grep -c a.test /var/log/shardns/queries.jsonl")) >= answered)
        assert "a.test" in server.run("shardns history -n 1")

        assert "is kept" in server.run("systemctl enable shardns.socket && dpkg --purge shardns")
        assert (
            server.run("ss -Hlnu; ls -d /usr/lib/shardns /etc/shardns /etc/systemd/system/*/shardns* 2>&- || true")
            == ""
        )
        server.run("dpkg -i shardns_*.deb")
        assert server.run("dig +short @127.0.0.1 kept.test") == "0.0.0.0\n"
