"""Fuzzes the converters of other servers' configurations.

Like `shardns convert`, each target then parses the result as a shardns configuration.
"""

import contextlib
import zlib
from ipaddress import ip_interface
from pathlib import Path

import tomli_w

from appliance.convert.corefile.converter import convert_corefile
from appliance.convert.dnsmasq.converter import convert_dnsmasq
from appliance.convert.machine import Machine
from appliance.errors import OperatorError
from appliance.sources.text import Document, is_utf8
from tests.rig.engine import config_from


class _MadeUpMachine(Machine):
    """Keeps the converters off the real machine. Every file whose name ends in `f` has the input as its content."""

    def __init__(self, data):
        self._data = data

    def document(self, path):
        if path.endswith("hosts"):
            return Document(path, data=b"192.0.2.1 a.test b *.c.test\nnameserver 192.0.2.2\nsearch lan\n"), 0
        if not path.endswith("f"):
            raise ValueError("no such file")
        return Document(path, data=self._data), zlib.crc32(path.encode(errors="surrogateescape"))

    def is_folder(self, path):
        return path.endswith("d")

    def files_in(self, folder):
        return [f"{folder}/a.conf", f"{folder}/hosts"]

    def interfaces(self):
        return {"lo": [ip_interface("127.0.0.1/8")], "eth0": [ip_interface("fe80::1%eth0/64")]}

    def hostname(self):
        return "router"


def _check_conversion(convert, data):
    with contextlib.suppress(OperatorError):
        conversion = convert(Document("other", data=data, max_bytes=2**16), _MadeUpMachine(data))
        text = tomli_w.dumps(conversion.config, multiline_strings=True)
        if is_utf8(text):
            config_from(text, Path.cwd())


class Corefile:
    seeds = (
        b'z.test:53,\ndns://y.test {\n bind ::1\n forward . tls://192.0.2.1 {\n tls_servername "a.test"\n }\n log\n}\n',
        b". {\n forward lan 192.0.2.1:5353 {\n force_tcp\n }\n etcdhosts z.test {\n endpoint {$URL:http://a:1}\n"
        b" credentials a b\n tls c k ca\n timeout 5\n storage perhost\n key /k\n ttl 9\n fallthrough a.z.test\n }\n}\n",
        b". {\n etcdhosts {\n healthcheck {\n interval 1m30s\n max_concurrent 2\n unhealthy_policy return_all\n }\n"
        b" inline {\n 192.0.2.1 a.test # +etcdhosts weight=2\n }\n ::1 b.test\n fallthrough\n }\n}\n",
        b"(s) {\n bind lo eth0 {\n except ::1\n }\n prometheus :9153\n}\n10.0.0.0/15:54 fc00::/7 {\n import s\n"
        b" forward . /hosts {\n except a.test\n tls ca\n }\n import *.d\n}\n",
        b"lan {\n root /r\n hosts hosts a.lan {\n ::1 a.test\n ttl 5\n }\n file db b.lan\n auto {\n directory d\n }\n"
        b" transfer {\n to * ::1\n }\n cache 30 lan {\n success 9 8 7\n denial 6\n serve_stale 1h\n }\n}\n",
    )
    words, max_size = (b" {\n", b"\n}\n", b'""', b"{%A%}", b"https://", b"tcp://", b"[::1]", b'\\"', "²".encode()), 500

    def check(self, data):
        _check_conversion(convert_corefile, data)


class DnsmasqConf:
    seeds = (
        b"port=5353\nlisten-address=::1,127.0.0.1\ncache-size=150\nno-hosts\naddn-hosts=hosts # a note\n",
        b"server=192.0.2.1#53\nserver=/lan/a.test/::1@eth0\nserver=/b.lan/#\nlocal=/c.test/\n--no-resolv\n",
        b"address=/a.test/192.0.2.1\naddress=/*.b.test/#\naddress=/#/\nipset=/a.test/s4,s6\n",
        b"nftset=/a.test/b.test/4#inet#filter#s4,6#inet#filter#s6\n",
        b"conf-file=a.conf\nconf-dir=d,*.conf,.bak\nservers-file=f\nhostsdir=d\nresolv-file=hosts\ndomain=#\n",
        b"interface=eth*\nexcept-interface=lo\nlocal-service=host\ninterface-name=a.test,lo/4\nlog-queries\n",
        b"host-record=a.test,b,192.0.2.1,::1,60\ncname=c,d,a.test,5\nmx-host=a,b,1\nmx-target=m\nptr-record=p,q\n",
        b'txt-record=t,"a\\"b",c\nsrv-host=_a._b,c,1,2,3\ncaa-record=c,0,issue,d\ndns-rr=r,44,01:09 ab\n'
        b"naptr-record=n,1,2,u,s,!a!b!,r\n",
        b"domain=lan\nexpand-hosts\ndomain=a.lan,10.0.0.0/23,local\nrev-server=fd00::/9,::1#54\nbogus-priv\n"
        b"domain-needed\nsynth-domain=s,192.0.2.0/24,p-\n",
        b"stop-dns-rebind\nrebind-domain-ok=/a/b/\nbogus-nxdomain=192.0.2.0/24\nlocal-ttl=5\nmax-ttl=9\n"
        b"min-cache-ttl=7\nuse-stale-cache=0\n",
    )
    words, max_size = (b"server=", b"address=/", b"ipset=/", b"nftset=/", b"ip6#", b"/#/", b"//", b"%", b"[::1]"), 400

    def check(self, data):
        _check_conversion(convert_dnsmasq, data)
