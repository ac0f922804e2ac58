"""What `check` finds in a configuration whose sources all build."""

import contextlib
import json
import os
import shutil
import socket
import tempfile
from pathlib import Path

import pytest

from tests.rig.appliance import shardns

ZONE = '[[zone]]\nname = "a.test"\n'
ROUTE = '[[route]]\nnames = ["cdn.test"]\nsource = "routes"\ndefault = 1\nttl = 3600\n'


def check(appliance, sections="", server=""):
    appliance.configure(sections, server)
    result = appliance.run("check", "--json")
    report = json.loads(result.stdout)
    assert result.returncode == (not report["ok"])
    return report["error"], [each for each in report["warnings"] if "cannot read Python" not in each]  # as under /root


def test_no_configuration_fails_unless_the_store_has_data(tmp_path):
    options = {"env": {name: value for name, value in os.environ.items() if name != "SHARDNS_CONFIG"}}
    result = shardns("check", "--state-dir", tmp_path, **options)
    assert (result.returncode, "there is no configuration" in result.stderr) == (1, True)
    shardns("block", "add", "a.test", "--state-dir", tmp_path)
    result = shardns("check", "--state-dir", tmp_path, **options)
    assert (result.returncode, "only the store was checked" in result.stdout) == (0, True)


@pytest.mark.parametrize(
    ("server", "cause"),
    [
        ('user = "no-such-user"', "there is no user no-such-user"),
        ('query_log = "absent/log"', "there is no directory"),
        ('query_log = "."', "it is a directory"),
        ('[dnstap]\nto = "file:absent/tap"', "dnstap.to: this user cannot write"),
        ('query_log = "both"\n[dnstap]\nto = "file:both"', "that is the file of server.query_log"),
    ],
)
def test_server_settings_that_cannot_work(appliance, server, cause):
    assert cause in check(appliance, server=server)[0]


def test_an_admin_address_without_a_port_is_a_warning(appliance):
    assert "admin.listen: its port is 53" in check(appliance, '[admin]\nlisten = "127.0.0.1"')[1][0]


def test_a_missing_collector_is_a_warning(appliance):
    sections = '[dnstap]\nto = "unix:tap.sock"'
    assert check(appliance, sections) == (
        None,
        [f"dnstap.to: there is no socket at {appliance.directory}/tap.sock; start the collector"],
    )
    with socket.socket(socket.AF_UNIX) as collector, contextlib.chdir(appliance.directory):
        collector.bind("tap.sock")
    assert check(appliance, sections) == (None, [])


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_the_query_log_is_judged_for_the_user_that_serves(appliance):
    with tempfile.TemporaryDirectory() as directory:
        log, appliance.config = Path(directory, "queries"), Path(directory, "shardns.toml")
        server = f'query_log = "{log}"\nuser = "nobody"'
        assert "user nobody cannot write" in check(appliance, server=server)[0]
        log.parent.chmod(0o777)
        assert (check(appliance, server=server), log.exists()) == ((None, []), False)
        log.touch(0o644)
        assert "it is not writable" in check(appliance, server=server)[0]
        appliance.config.chmod(0o600)
        assert check(appliance, server='user = "nobody"') == (None, [f"user nobody cannot read {appliance.config}"])
        appliance.config.chmod(0o644)
        assert check(appliance, server='query_log = "state/queries"\nuser = "nobody"') == (None, [])


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_every_file_is_judged_for_the_owner_of_the_state_directory(appliance):
    with tempfile.TemporaryDirectory() as name:
        directory, zone = Path(name), "$TTL 60\n@ SOA ns. h 1 1 1 1 1\n@ NS ns.\n"
        appliance.config = directory / "shardns.toml"
        for folder, mode in {".": 0o755, "state": 0o700, "zones": 0o711, "log": 0o755}.items():
            (directory / folder).mkdir(exist_ok=True)
            (directory / folder).chmod(mode)
        shutil.chown(directory / "state", "nobody")
        for file, text in {"zones/b.test": zone, "zone": f"{zone}$INCLUDE outer", "outer": "$INCLUDE inner"}.items():
            (directory / file).write_text(text)
        (directory / "zones/b.test").chmod(0o600)
        (directory / "inner").touch(0o600)
        sections = f'{ZONE}file = "zone"\n[[zone]]\nfile = "zones/*"\n[dnstap]\nto = "file:state/tap"'
        error, warnings = check(appliance, sections, 'query_log = "log/queries"')
    assert (error, {each.replace(f"{name}/", "") for each in warnings}) == (
        None,
        {
            "server.query_log: user nobody cannot write log/queries: the directory log is not writable",
            *(f"user nobody cannot read {file}" for file in ("zones", "zones/b.test", "inner")),
        },
    )


@pytest.mark.parametrize(
    ("server", "is_doubted"),
    [
        ('query_log = "/dev/fd/1"', False),
        ('query_log = "/dev/fd/7"', True),
        ('[dnstap]\nto = "file:/dev/stdout"', True),
    ],
)
def test_only_the_query_log_is_sure_to_reach_standard_output(appliance, server, is_doubted):
    error, warnings = check(appliance, server=server)
    assert (error, ["systemd" in each for each in warnings]) == (None, [True] * is_doubted)


@pytest.mark.parametrize(
    ("listen", "trusted", "forwards", "is_open"),
    [
        ("0.0.0.0", ["0.0.0.0/0"], True, True),
        ("[::]", ["0.0.0.0/1", "128.0.0.0/1"], True, True),
        ("[2001:db8::1]", ["::/0"], True, True),
        ("192.0.2.1", ["::/0", "10.0.0.0/8"], True, False),
        ("127.0.0.1", ["0.0.0.0/0", "::/0"], True, False),
        ("0.0.0.0", ["0.0.0.0/0"], False, False),
    ],
)
def test_an_open_resolver_is_a_warning(appliance, listen, trusted, forwards, is_open):
    forward = '[forward]\nupstreams = ["127.0.0.2"]' * forwards
    appliance.configure(forward, f"trusted = {json.dumps(trusted)}", hosts=[listen])
    report = appliance.report("check")
    assert (report["ok"], any("open resolver" in each for each in report["warnings"])) == (True, is_open)


@pytest.mark.parametrize(
    "sections", [ZONE + 'file = "zone"', ZONE + '[authority]\nnameservers = ["ns1.a.test", "ns2.a.test"]']
)
def test_name_servers_in_a_zone_need_addresses(appliance, sections):
    appliance.write("zone", "$TTL 60\n@ SOA ns1 h 1 1 1 1 1\n@ NS NS1\n@ NS ns2\n")
    assert "ns1.a.test is in zone a.test, and has no address" in check(appliance, sections)[0]
    appliance.report("host", "add", "2001:db8::1", "ns1.a.test")
    error, (warning,) = check(appliance, sections)
    assert (error, "ns2.a.test" in warning) == (None, True)
    appliance.report("host", "add", "192.0.2.1", "*.a.test")
    assert check(appliance, sections) == (None, [])


def test_a_delegation_needs_glue(appliance):
    zone = "$TTL 60\n@ SOA ns. h 1 1 1 1 1\n@ NS ns.\nb NS ns.b\nns.b A 192.0.2.1\nc NS ns.c\nd NS elsewhere.\n"
    appliance.write("zone", zone)
    warning = "delegation c.a.test: the name server ns.c.a.test has no address"
    assert check(appliance, ZONE + 'file = "zone"') == (None, [warning])


def test_a_health_check_needs_a_short_ttl(appliance):
    appliance.write("routes", "10.0.0.0/8 1")
    hosts = """
        127.0.0.1 long.test *.wild.test # +etcdhosts hc=tcp:1
        ::1 long.test # +etcdhosts hc=tcp:1 ttl=5
        127.0.0.1 short.test # +etcdhosts hc=tcp:1
        127.0.0.2 short.test # +etcdhosts ttl=300
        127.0.0.1 unchecked.test
    """
    appliance.write("hosts", hosts)
    error, warnings = check(appliance, f'[hosts]\nsources = ["hosts"]\n{ROUTE}pops = {{ 1 = ["127.0.0.1 hc=tcp:1"] }}')
    assert (error, {each.split()[0] for each in warnings}) == (None, {"long.test", "*.wild.test", "cdn.test"})
    assert check(appliance, ROUTE + 'pops = { 1 = ["127.0.0.1 hc=tcp:1 ttl=30"] }') == (None, [])
