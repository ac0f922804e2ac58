"""Readiness while a source of local names has never been read."""

import threading

from tests.rig.admin import Scrape, fetch
from tests.rig.machine import eventually, free_port
from tests.rig.web import response, web_server


def test_a_zone_whose_file_has_never_been_read_fails_alone(appliance):
    def answers(zone):
        asked = [(zone, "MX"), (zone, "SOA"), (f"www.{zone}", "A"), (f"www.{zone}", "AAAA"), (f"none.{zone}", "A")]
        return ["found" if isinstance(each := appliance.lookup(*question), list) else each for question in asked]

    zones = '[[zone]]\nname = "late.test"\nfile = "store:/zone"\n[[zone]]\nname = "other.test"\n'
    appliance.serve_hosts("192.0.2.1 www.late.test www.other.test", workers=1)
    appliance.configure(f'[hosts]\nsources = ["hosts"]\n{zones}', workers=1)
    assert appliance.run("reload").returncode == 1
    assert answers("late.test") == 5 * ["SERVFAIL"]
    assert answers("other.test") == ["NODATA", "found", "found", "NODATA", "NXDOMAIN"]
    assert not appliance.status()["ready"]
    appliance.write("zone", "$TTL 60\n@ SOA ns h 1 1 1 1 1\n@ NS ns.test.\n@ MX 1 mail.test.\n")
    appliance.report("store", "put", "/zone", appliance.directory / "zone")
    assert answers("late.test") == ["found", "found", "found", "NODATA", "NXDOMAIN"]
    assert answers("other.test") == ["NODATA", "found", "found", "NODATA", "NXDOMAIN"]


def test_it_is_not_ready_until_every_source_of_names_has_been_read(appliance):
    def verdicts():
        return fetch(admin, "/readyz")[0], appliance.status()["ready"], Scrape(admin)("shardns_ready")

    admin, is_up = free_port(), threading.Event()
    with web_server(lambda _: response(b"192.0.2.1 a.test\n") if is_up.is_set() else response(status=503)) as port:
        url = f"http://127.0.0.1:{port}/hosts"
        appliance.configure(f'[admin]\nlisten = "127.0.0.1:{admin}"\n[hosts]\nsources = ["{url}"]', workers=1)
        appliance.start()
        assert verdicts() == (503, False, 0)
        assert f"  cause: a source of local names has never been read: {url}\n" in appliance.run("status").stdout
        assert "503" in appliance.run("reload").stderr
        assert appliance.report("upgrade")["upgrades"] == 1
        assert verdicts() == (503, False, 0)

        is_up.set()
        appliance.report("reload")
        assert (verdicts(), appliance.status()["not_ready"]) == ((200, True, 1), None)
        assert appliance.lookup("a.test") == ["192.0.2.1"]

        is_up.clear()
        appliance.run("reload")
        eventually(lambda: appliance.status()["sources"][0]["error"])
        assert verdicts() == (200, True, 1)
