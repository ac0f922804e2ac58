"""Fuzzes the converters of other servers' configurations.

Like `shardns convert`, each target then parses the result as a shardns configuration.
"""

import contextlib
from pathlib import Path

import tomli_w

from appliance.convert.corefile.converter import convert_corefile
from appliance.convert.dnsmasq.converter import convert_dnsmasq
from appliance.errors import OperatorError
from appliance.sources.text import Document, is_utf8
from tests.rig.engine import config_from


def _check_conversion(convert, data):
    with contextlib.suppress(OperatorError):
        text = tomli_w.dumps(convert(Document("other", data=data, max_bytes=2**16)).config, multiline_strings=True)
        if is_utf8(text):
            config_from(text, Path.cwd())


class Corefile:
    seeds = (
        b'z.test:53,\ndns://y.test {\n bind ::1\n forward . tls://192.0.2.1 {\n tls_servername "a.test"\n }\n log\n}\n',
        b". {\n forward lan 192.0.2.1:5353 {\n force_tcp\n }\n etcdhosts z.test {\n endpoint {$URL:http://a:1}\n"
        b" credentials a b\n tls c k ca\n timeout 5\n storage perhost\n key /k\n ttl 9\n fallthrough a.z.test\n }\n}\n",
        b". {\n etcdhosts {\n healthcheck {\n interval 1m30s\n max_concurrent 2\n unhealthy_policy return_all\n }\n"
        b" inline {\n 192.0.2.1 a.test # +etcdhosts weight=2\n }\n ::1 b.test\n fallthrough\n }\n}\n",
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
    )
    words, max_size = (b"server=", b"address=/", b"ipset=/", b"nftset=/", b"ip6#", b"/#/", b"//", b"%", b"[::1]"), 400

    def __init__(self):
        Path.is_dir = lambda _: False  # otherwise addn-hosts would list the machine's own directories

    def check(self, data):
        _check_conversion(convert_dnsmasq, data)
