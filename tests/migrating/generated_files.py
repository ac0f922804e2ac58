"""Makes random dnsmasq configurations from few names, so that their lines often meet, and questions to put to them."""

import random
from ipaddress import ip_address

from tests.migrating.side_by_side import ADDRESSES, BOGUS, TTLS

DOMAINS = ["example", "a.example", "b.a.example", "c.b.a.example", "d.example", "lan", "e.lan", "corp.local"]
HOSTS = ["nas", "printer", "nas.lan", "tv.e.lan", "web.a.example", "db.b.a.example", "d.example"]
HOST_ADDRESSES = ["192.168.1.5", "192.168.1.6", "10.1.2.3", "198.18.5.5", "fd00::5", "3fff::5:5"]
OTHER_ADDRESSES = ["192.168.9.9", "10.1.7.1", "172.20.0.1", "100.64.0.1", "198.18.9.9", "fd00::9", "fe80::9", "3fff::9"]
NETWORKS = ["192.168.1.0/24", "192.168.0.0/16", "10.1.0.0/21", "10.1.2.3", "198.18.5.4/30", "fd00::/8", "3fff::/22"]
TEXTS = ["plain", '"a, b # c"', '"v=spf1 -all" , two', r'"say \"hi\"\t\\"', "x" * 300, "", "one,,three", '"é;("']
FLAGS = ["bogus-priv", "domain-needed", "expand-hosts", "stop-dns-rebind", "rebind-localhost-ok"]


class GeneratedFiles:
    """Writes a configuration into a folder. `path` is its first file."""

    def __init__(self, seed, folder, servers):
        self._random, self._folder, self._servers = random.Random(seed), folder, servers
        self._server_of, self._aliases, self._asked = {}, set(), set()
        chance, choice = self._random.random, self._random.choice
        lines = [flag for flag in FLAGS if chance() < 0.35]
        lines += [f"server={self._server('#')}" for _ in range(choice([0, 1, 1, 1, 1, 1, 2, 2]))]
        settings = ["domain=lan", "local-ttl=60", "max-ttl=100", f"bogus-nxdomain={choice([BOGUS, '3fff:66::/32'])}"]
        lines += [setting for setting in settings if chance() < 0.4]
        kinds = [self._domain_line] * 6 + [self._record_line] * 4 + [self._hosts_line, self._rare_line]
        lines += [choice(kinds)() for _ in range(self._random.randint(2, 14))]
        self._random.shuffle(lines)
        self.path = self._spread(lines)

    def questions(self):
        """Every name that a line is about, and a sample of the others."""
        names = [*DOMAINS, *HOSTS, "other.test", "single", "x.home.arpa", "xd.example", "1.168.192.in-addr.arpa"]
        names += [f"{label}.{domain}" for label in ("www", "missing") for domain in DOMAINS]
        others = [(name, rtype) for name in names for rtype in ("A", "AAAA", "TXT", "MX")]
        for domain in ("test", "a.example", "corp.local"):
            others += [
                (f"{label}.{domain}", rtype) for label in (*ADDRESSES, *TTLS, "moved") for rtype in ("A", "AAAA")
            ]
        others += [(ip_address(address).reverse_pointer, "PTR") for address in HOST_ADDRESSES + OTHER_ADDRESSES]
        return sorted(self._asked.union(self._random.sample(others, 90)))

    def _spread(self, lines):
        """Put some of the lines into included files."""
        (self._folder / "parts").mkdir()
        self._write("parts/off.conf.bak", ["address=/#/198.18.66.66"])
        included = [f"conf-dir={self._folder}/parts,{self._random.choice(['.bak', '*.conf'])}"]
        first, second, third = sorted(self._random.randint(0, len(lines)) for _ in range(3))
        self._write("parts/b.conf", lines[:first])
        self._write("parts/a.conf", [*lines[first:second], f"conf-file={self._folder}/dnsmasq.conf"])
        included.append(f"conf-file={self._write('more.conf', lines[second:third])}")
        return self._write("dnsmasq.conf", included + lines[third:])

    def _write(self, name, lines):
        (self._folder / name).write_text("".join(f"{line}\n" for line in lines))
        return self._folder / name

    def _server(self, domain):
        """One domain's servers all answer alike, since either program may ask any of them."""
        return self._random.choice(self._server_of.setdefault(domain, self._random.choice(self._servers)))

    def _ask(self, name, *types):
        self._asked.update((name, rtype) for rtype in types)
        return name

    def _domain_line(self):
        choice = self._random.choice
        domain = choice(DOMAINS)
        self._ask(f"www.{self._ask(domain, 'A', 'AAAA', 'TXT')}", "A", "AAAA", "TXT")
        key = choice([domain] * 9 + [f"*.{domain}"] * 2 + ["#"])
        written = choice([key, key, key.upper(), f".{key}"]) if key == domain else key
        more = choice(["", "", "", "", "", f"{choice(DOMAINS)}/"])
        address = choice(["0.0.0.0", "::", "#", "", "198.18.1.1", "198.18.1.2", "192.168.1.1", "3fff::1:1"])
        forms = [f"address=/{written}/{more}{address}"] * 3 + [f"local=/{written}/{more}"]
        forms += [f"server=/{written}/{self._server(key)}"] * 2 + [f"server=/{domain}/{more}#"]
        return choice(forms)

    def _host_address(self):
        address = self._random.choice(HOST_ADDRESSES)
        self._ask(ip_address(address).reverse_pointer, "PTR")
        return address

    def _host(self, *types):
        return self._ask(self._random.choice(HOSTS), "A", "AAAA", "TXT", *types)

    def _record_line(self):
        choice = self._random.choice
        ttl = choice(["", "", ",30", ",0"])
        match choice(["host"] * 4 + ["cname"] * 2 + ["txt", "txt", "mx", "srv", "ptr", "naptr", "caa", "rr"]):
            case "host":
                fields = [self._host() for _ in range(choice([1, 2]))]
                fields += [self._host_address() for _ in range(choice([1, 2]))]
                return f"host-record={choice([',', ', ']).join(fields)}{ttl}"
            case "cname":
                # A target is a host or an earlier alias, and only `web` is both, so there is no loop.
                alias = choice([f"alias{len(self._aliases)}.{choice(DOMAINS)}"] * 3 + ["web.a.example"])
                if alias in self._aliases:
                    return "# no second CNAME"
                hosts = [host for host in HOSTS if host != "web.a.example"]
                target = choice([*hosts, *sorted(self._aliases), "www.test"])
                self._aliases.add(self._ask(alias, "A", "AAAA", "TXT", "CNAME"))
                return f"cname={alias},{target}{ttl}"
            case "txt":
                return f"txt-record={self._host()},{choice(TEXTS)}"
            case "mx":
                return f"mx-host={self._host('MX')}{choice(['', ',mail.test', ',nas.lan,20'])}"
            case "srv":
                name = self._ask(choice(["_sip._udp", "_ldap._tcp.a.example"]), "SRV", "A")
                self._ask("_sip._udp.lan", "SRV")
                self._ask("_tcp.a.example", "TXT")
                return f"srv-host={name}{choice(['', ',nas.lan', ',nas.lan,389', ',pbx.test,5060,1,2'])}"
            case "ptr":
                name = choice([ip_address(self._host_address()).reverse_pointer, "_http._tcp.lan"])
                return f"ptr-record={self._ask(name, 'PTR')},{choice(HOSTS)}"
            case "naptr":
                rest = choice(['u,E2U+sip,"!^.*$!sip:a@b.test!"', "s,SIP+D2U,,_sip._udp.lan"])
                return f"naptr-record={self._host('NAPTR')},10,20,{rest}"
            case "caa":
                return f"caa-record={self._host('CAA')},0,issue,{choice(['ca.test', 'ca.test; a=b,c'])}"
            case _:
                return f"dns-rr={self._host('SSHFP', 'TYPE65280')},{choice(['44,01:09 abcd', '65280,0102', '65280'])}"

    def _hosts_line(self):
        lines = [f"{self._host_address()} {self._host()} {self._host()}" for _ in range(self._random.randint(1, 3))]
        self._ask("printer.lan", "A", "AAAA")
        return f"addn-hosts={self._write(f'hosts{self._random.randrange(10**6)}', lines)}"

    def _rare_line(self):
        choice = self._random.choice
        network = choice(NETWORKS)
        for address in HOST_ADDRESSES + OTHER_ADDRESSES:
            self._ask(ip_address(address).reverse_pointer, "PTR")
        return choice(
            [
                f"rev-server={network},{self._server(network)}",
                f"rev-server={network},{self._server(network)}",
                f"rev-server={network}",
                f"domain=e.lan,{choice(NETWORKS[:3])},local",
                f"rebind-domain-ok={choice(['a.example', '/test/lan/'])}",
                "local=//",
                "address=/*d.example/198.18.1.3",
            ]
        )
