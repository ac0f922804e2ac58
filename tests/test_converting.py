"""Other servers' configurations."""

import tomllib

import pytest

from tests.rig.appliance import shardns

COREFILE = """\
example.com:5353 example.org:5353 {
    bind 127.0.0.1
    etcdhosts {
        endpoint 127.0.0.1:2379 https://127.0.0.2:2379
        credentials dns "hunter 2"
        tls client.pem client.key ca.pem
        timeout 5s
        storage perhost
        key /dns
        ttl {$SOME_TTL:60}
        fallthrough example.org lab.example.com
        no_reverse
        healthcheck {
            interval 5s
            cache_ttl 30
            max_concurrent 4
            unhealthy_policy return_empty
        }
        inline {
            192.0.2.1 a.example.com # +etcdhosts weight=2
        }
        192.0.2.2 b.example.com
    }
    log
}
tls://.:853 {
    whoami
}
"""


def convert(tmp_path, kind, text):
    (tmp_path / "file").write_text(text)
    result = shardns("convert", kind, "file", cwd=tmp_path)
    return tomllib.loads(result.stdout), [line.split()[1:3] for line in result.stderr.splitlines()]


def test_a_corefile(tmp_path):
    config, left_out = convert(tmp_path, "corefile", COREFILE)
    assert config == {
        "server": {"listen": ["127.0.0.1:5353"]},
        "etcd": {
            "endpoints": ["https://127.0.0.1:2379", "https://127.0.0.2:2379"],
            "username": "dns",
            "password": "hunter 2",
            "timeout": "5s",
            "cert": "client.pem",
            "key": "client.key",
            "ca": "ca.pem",
        },
        "hosts": {
            "sources": ["store:/dns/"],
            "ttl": 60,
            "inline": "192.0.2.1 a.example.com # +etcdhosts weight=2\n192.0.2.2 b.example.com\n",
        },
        "health": {"interval": "5s", "cache_ttl": "30s", "max_concurrent": 4, "unhealthy_policy": "return_empty"},
        "zone": [
            {"name": "example.com", "fallthrough": False},
            {"name": "example.org", "fallthrough": True},
            {"name": "lab.example.com", "fallthrough": True},
        ],
    }
    assert left_out == [["file:12:", "no_reverse"], ["file:24:", "log"], ["file:26:", "tls://.:853"]]


def test_a_corefiles_defaults(tmp_path):
    config, _ = convert(tmp_path, "corefile", ". {\n etcdhosts {\n fallthrough\n }\n}")
    assert config == {
        "server": {"listen": ["[::]:53"]},
        "etcd": {"endpoints": ["http://127.0.0.1:2379"]},
        "hosts": {"sources": ["store:/etcdhosts"]},
    }


@pytest.mark.parametrize(("text", "message"), [(". {\n log", "file:1: this block is never closed"), ("", "no server")])
def test_a_broken_corefile(tmp_path, text, message):
    (tmp_path / "file").write_text(text)
    result = shardns("convert", "corefile", "file", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (1, "")
    assert message in result.stderr
