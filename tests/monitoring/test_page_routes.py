"""What the status page is given, and who may make changes through it."""

import itertools
import json
import time
from urllib.parse import quote

import pytest

from tests.rig.admin import fetch
from tests.rig.appliance import Appliance
from tests.rig.machine import eventually, free_port
from tests.rig.signing import sign_file

TOKENS = {
    "writer": "",
    "viewer": "read_only = true",
    "tenant": 'org = "o"',
    "narrow": 'domains = ["a.test"]',
}
JSON = "application/json"


def secret(name):
    return name.ljust(16, "-")


def start(appliance, sections="", hosts="192.0.2.1 a.test"):
    appliance.admin, tokens = free_port(), ""
    for name, confinement in TOKENS.items():
        appliance.write(name, secret(name))
        tokens += f'[[admin.token]]\nsecret_file = "{name}"\n{confinement}\n'
    return appliance.serve_hosts(
        hosts, f'[admin]\nlisten = "127.0.0.1:{appliance.admin}"\n{tokens}{sections}', workers=1
    )


@pytest.fixture(scope="module")
def site(shared_appliance):
    return start(shared_appliance, "[history]")


def get(appliance, route):
    status, body = fetch(appliance.admin, f"/page/{route}")
    assert status == 200, body
    return json.loads(body)


def act(appliance, action, token="writer", **headers):
    headers = {"Content_Type": JSON, **({"Shardns_Token": secret(token)} if token else {}), **headers}
    return fetch(appliance.admin, "/page/act", "POST", body=json.dumps(action), **headers)


def blocked(appliance):
    return [rule["name"] for rule in appliance.report("block", "list")["rules"]]


def test_only_an_unconfined_token_may_write_and_only_from_the_page(site):
    action = {"action": "block", "name": "Ad.Test."}
    assert {act(site, action, token)[0] for token in (None, "wrong", "viewer", "tenant", "narrow")} == {403}
    for headers in (
        {"Sec_Fetch_Site": "cross-site"},
        {"Sec_Fetch_Site": "same-site"},
        {"Origin": "http://other.test"},
        {"Origin": "null"},
        {"Content_Type": "text/plain"},
        {"Content_Type": "application/x-www-form-urlencoded"},
    ):
        assert act(site, action, **headers)[0] == 403, headers
    assert [fetch(site.admin, "/page/act", method)[0] for method in ("GET", "OPTIONS")] == [405, 405]
    assert blocked(site) == []
    assert act(site, action, Origin=f"http://127.0.0.1:{site.admin}")[0] == 200
    assert (blocked(site), site.lookup("below.ad.test")) == (["ad.test"], ["0.0.0.0"])
    assert "through the status page: added a rule to block ad.test" in site.log
    assert act(site, {**action, "action": "allow"})[0] == 200
    assert site.report("explain", "ad.test")["stage"] == "allowed"


def test_allow_and_block_decide_the_name_and_keep_the_operators_rules(appliance):
    def press(action, name):
        assert act(appliance, {"action": action, "name": name})[0] == 200
        return appliance.report("explain", name)["stage"]

    appliance.write("list", "||ads.test^")
    start(appliance, '[[blocklist]]\nsource = "list"')
    appliance.report("block", "add", "ads.test", "--ip", "192.0.2.77")
    assert press("allow", "ads.test") == "allowed"
    assert (press("block", "ads.test"), appliance.lookup("ads.test")) == ("blocked", ["192.0.2.77"])
    appliance.report("allow", "add", "unlisted.test")
    assert press("block", "unlisted.test") == "blocked"
    appliance.write("rule", '{"name": "other.test"}')
    appliance.report("store", "put", "/shardns/v1/allow/ads.test", appliance.directory / "rule")
    assert press("allow", "ads.test") == "allowed"


def test_block_changes_nothing_below_a_name_that_is_allowed(site):
    for name in ("shop.test", "www.shop.test"):
        site.report("allow", "add", name)
    before = site.report("store", "list")
    status, body = act(site, {"action": "block", "name": "www.shop.test"})
    assert (status, "shardns allow remove shop.test" in body, site.report("store", "list")) == (400, True, before)


@pytest.mark.parametrize(
    "action",
    [
        *({"action": "allow", "name": name} for name in ("", ".", "*.test", "k3***.test", "a\\032b.test", "../x", 1)),
        {"action": "pause", "duration": "soon"},
        {"action": "pause", "duration": "0s"},
        {"action": "pause", "duration": "5m", "group": "nobody"},
        {"action": "drain", "subject": ""},
        {"action": "drain", "subject": "nowhere"},
        {"action": "stop"},
        [],
    ],
    ids=str,
)
def test_a_wrong_change_is_refused_with_its_cause(site, action):
    before = site.report("store", "list")
    status, body = act(site, action)
    assert (status, list(json.loads(body)), site.report("store", "list")) == (400, ["error"], before)


def test_any_recorded_name_is_found_and_explained_and_that_adds_no_row(appliance, upstreams):
    start(
        appliance,
        f'[history]\n[[group]]\nname = "kids"\nids = ["k3v9x2m7"]\n[forward]\nupstreams = ["{upstreams().url}"]',
    )
    names = ["a\\032b.test", "a/b.test", '\\"@\\255.test', ".", "k3v9x2m7.dns.test"]
    assert get(appliance, "explain?name=unasked.test")["answer"]
    for name in names:
        appliance.ask(name)
    found = eventually(lambda: len(rows := get(appliance, "queries")["queries"]) >= len(names) and rows)
    assert [each["name"] for each in found[::4]] == ["k3***.dns.test", names[0]]
    for each in found:
        assert get(appliance, f"explain?past=1&name={quote(each['name'])}")["name"].rstrip(".") == each["name"].rstrip(
            "."
        )
    assert (len(found), "k3***.dns.test" in appliance.run("history", "--name", names[-1]).stdout) == (5, True)


def test_a_client_is_found_by_its_name_or_group_and_explained_in_that_group(appliance):
    start(
        appliance,
        '[history]\nclients = "network"\n[[group]]\nname = "Kids"\nclients = ["127.0.1.8"]',
        "127.0.1.8 phone.lan",
    )
    appliance.ask("www.a.test", source="127.0.1.8")
    appliance.ask("b.test")
    eventually(lambda: len(get(appliance, "queries")["queries"]) == 2)
    for text in ("phone.lan", "kids", "*.a.test", "127.0.1.8"):
        assert [each["name"] for each in get(appliance, f"queries?search={text}")["queries"]] == ["www.a.test"]
    assert get(appliance, "explain?name=www.a.test&client=127.0.1.0&group=Kids&past=masked")["group"] == "Kids"


@pytest.fixture(scope="module")
def grouped(tmp_path_factory):
    groups = {"Lan": ["10.0.0.0/9"], "servers": ["10.0.0.0/28", "10.200.0.0/28"], "local": ["127.0.0.1"]}
    sections = "".join(f'[[group]]\nname = "{name}"\nclients = {json.dumps(each)}\n' for name, each in groups.items())
    with Appliance(tmp_path_factory.mktemp("grouped")) as appliance:
        yield start(appliance, f"[history]\n{sections}")


@pytest.mark.parametrize(
    ("client", "group", "stand_in"),
    [
        ("10.5.5.0", "Lan", "10.5.5.0"),
        ("10.0.0.0", "Lan", "10.0.0.16"),
        ("10.200.0.0", "servers", "10.200.0.0"),
        ("10.200.0.0", "", "10.200.0.16"),
        ("", "Lan", "10.0.0.16"),
    ],
)
def test_a_masked_client_is_explained_in_its_group_and_network(grouped, client, group, stand_in):
    report = get(grouped, f"explain?name=b.test&client={client}&group={group}&past=masked")
    assert (report["client"], report["group"]) == (stand_in, group or None)


def test_a_client_that_was_not_recorded_and_had_no_group_is_explained_in_none(grouped):
    report = get(grouped, "explain?name=b.test&client=&group=&past=masked")
    assert (report["group"], report["stage"]) == (None, "unknown")


def test_a_pause_ignores_the_case_of_a_groups_name(grouped):
    assert act(grouped, {"action": "pause", "duration": "5m", "group": "lan"})[0] == 200
    assert [each["group"] for each in grouped.status()["pauses"]] == ["Lan"]
    assert act(grouped, {"action": "resume", "group": "LAN"})[0] == 200
    assert grouped.status()["pauses"] == []


def test_every_page_of_a_search_reads_its_text_in_the_same_way(grouped):
    def found(more=""):
        return [each["name"] for each in get(grouped, f"queries?search=local{more}")["queries"]]

    grouped.ask("a.test")
    eventually(lambda: found() == ["a.test"])
    reading, until = get(grouped, "queries?search=local")["reading"], int(time.time() * 1000)
    eventually(lambda: time.time() * 1000 > until + 50)
    grouped.ask("local.test")
    eventually(lambda: found() == ["local.test"])
    assert found(f"&until={until + 1}") == found("&result=local") == []
    assert found(f"&reading={reading}") == ["local.test", "a.test"]


def test_a_typo_in_the_configuration_hides_neither_the_status_nor_the_refused_reload(appliance):
    start(appliance, "[history]")
    appliance.config.write_text(appliance.config.read_text() + "\nbad\n")
    assert "expected key = value" in appliance.run("reload").stderr
    assert "expected key = value" in appliance.report("status")["error"]
    assert [each["level"] for each in get(appliance, "state")["troubles"]] == ["degraded"]


def test_wrong_searches_and_long_bodies_are_refused(site):
    for route in ("totals?span=year", "top?span=", "queries?count=x", "queries?until=x", "queries?result=x"):
        assert fetch(site.admin, f"/page/{route}")[0] == (200 if route.endswith("=") else 400), route
    assert get(site, "queries?search=%27+OR+1--")["queries"] == []
    assert act(site, {"action": "allow", "name": 5000 * "a"})[0] == 413


@pytest.mark.parametrize(("sections", "kept"), [("", 0), ("[history]", 3)])
def test_the_totals_last_through_an_upgrade_and_with_a_history_through_a_restart(appliance, sections, kept):
    def total(span="day"):
        totals = get(appliance, f"totals?span={span}")
        assert totals["first"] + totals["step"] * len(totals["results"]) > time.time() - 60
        return sum(map(sum, totals["results"]))

    start(appliance, sections)
    for _ in range(3):
        appliance.ask("a.test")
    appliance.report("upgrade")
    assert total() == total("hour") == 3
    appliance.stop()
    appliance.start().ask("a.test")
    eventually(lambda: total() == kept + 1)


def test_a_name_is_failing_only_if_it_has_no_address_left(appliance):
    hosts = "127.0.0.1 dead.test *.dead.test half.test # +etcdhosts hc=tcp:9\n127.0.0.2 half.test\n"
    start(appliance, '[health]\ninterval = "100ms"\nfailures_before_down = 1', hosts)
    eventually(lambda: not any(each["healthy"] for each in appliance.status()["health"]))
    failing = {each["cause"] for each in get(appliance, "state")["troubles"] if each["level"] == "failing"}
    assert failing == {f"every address of {name} is down" for name in ("dead.test", "*.dead.test")}


def test_an_upstream_is_failing_only_if_its_list_has_no_other_left(appliance, upstreams):
    dead, spared, good = f"127.0.0.1:{free_port()}", f"127.0.0.1:{free_port()}", upstreams().url
    rule = f'[[forward.rule]]\ndomains = ["corp.example"]\nupstreams = ["{spared}", "{good}"]'
    start(appliance, f'[forward]\nupstreams = ["{dead}"]\ntimeout = "300ms"\n{rule}')
    names = (f"n{number}.{domain}" for number in itertools.count() for domain in ("corp.example", "other.example"))

    def levels():
        appliance.ask(next(names))
        found = get(appliance, "state")["troubles"]
        return len(found) == 2 and {each["level"]: each["cause"] for each in found}

    found = eventually(levels)
    assert (dead in found["failing"], spared in found["degraded"]) == (True, True)


def test_signatures_that_are_not_valid_yet_count_as_failing(appliance):
    sign_file(
        appliance.directory / "zone",
        "z.test",
        "$TTL 60\n@ SOA ns host 1 1h 1h 1w 60\n@ NS ns.test.\n",
        "-s",
        "now+86400",
    )
    start(appliance, '[[zone]]\nname = "z.test"\nfile = "zone"')
    assert [(each["level"], each["area"]) for each in get(appliance, "state")["troubles"]] == [
        ("failing", "signatures")
    ]
