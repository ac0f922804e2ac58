"""The manual is complete, and its examples and those in examples/ work."""

import argparse
import base64
import doctest
import re
import shutil
import tomllib
import typing

import pytest
import trustme

from appliance.builder.kinds.table import FORMATS
from appliance.cli.arguments import make_parser
from appliance.config.schema import Config, Section
from appliance.protocol import messages
from tests.rig.appliance import COMMAND_SERVER, Appliance
from tests.rig.gravity import gravity_db
from tests.rig.machine import ROOT
from tests.rig.places import city, database

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    f"{page.stem}-{number}": text
    for page in PAGES
    for number, text in enumerate(re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL), 1)
}
CA = trustme.CA()
CERTIFICATE = CA.issue_cert("127.0.0.1")
ZONE_FILE = "$TTL 60\n@ SOA ns1 hostmaster 1 3600 600 86400 60\n@ NS ns1\nns1 A 192.0.2.53\n"


def manual(name):
    return (ROOT / f"docs/{name}.md").read_text()


def block_of(name, language):
    return re.search(rf"```{language}\n(.*?)```", manual(name), re.DOTALL)[1]


def files_named(table, path=""):
    """Each file that a configuration reads, beyond those in examples/, with something fit to be in it."""
    for key, values in table.items():
        for value in values if isinstance(values, list) else [values]:
            if isinstance(value, dict):
                yield from files_named(value, f"{path}{key}.")
            elif content := content_for(path + key, value):
                yield value, content


def content_for(key, name):
    if key.startswith(("zone.", "blocklist.", "transfer.")) and key.endswith(".key"):  # the name of a [[key]]
        return None
    if key.endswith((".ca", ".client_ca", ".cert", ".key")):
        return (CERTIFICATE.private_key_and_cert_chain_pem if key.endswith(("cert", "key")) else CA.cert_pem).bytes()
    if key == "blocklist.source" and name.endswith(".db"):
        return gravity_db()
    if key == "route.geo":
        return database({"10.0.0.0/8": city("EU", "GB")}) if name.endswith(".mmdb") else b"192.0.2.0/24,US,US-CA,,"
    return {
        "zone.file": ZONE_FILE,
        "route.source": block_of("routing", "text"),
        "ipset.sources": "music.example",
        "dnssec.secret_file": 32 * "s",
        "etcd.password_file": "password",
        "admin.token.secret_file": f"the token in {name}",
        "key.secret_file": base64.b64encode(bytes(32)).decode(),
        "transfer.tsig.secret_file": base64.b64encode(bytes(32)).decode(),
        "rate_limit.cookie_secret_file": bytes(16).hex(),
    }.get(key, "").encode()


def sections_of(section, path=""):
    for key, annotation in typing.get_type_hints(section).items():
        for inner in Section.__subclasses__():
            if re.search(rf"schema\.{inner.__name__}\b", str(annotation)):
                yield path + key, set(inner.__struct_fields__)
                yield from sections_of(inner, f"{path}{key}.")


def commands_of(parser, words=()):
    """Each command's words, and its flags."""
    choices = [action.choices for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    if not choices:
        yield " ".join(words), {flag for action in parser._actions for flag in action.option_strings} - {"-h"}
    for word, inner in choices[0].items() if choices else ():
        yield from commands_of(inner, (*words, word))


def anchors_of(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    titles = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.namespace
def test_the_example_serves_as_it_is(tmp_path):
    with Appliance(shutil.copytree(ROOT / "examples", tmp_path / "copy", ignore=lambda *_: ["state"])) as example:
        example.port = 5300
        example.start()
        assert example.lookup("www.example.com") == ["192.0.2.10", "192.0.2.11"]
        assert example.lookup("a.tracker.example") == ["0.0.0.0"]


@pytest.mark.namespace
@pytest.mark.parametrize("half", [0, 1])
def test_every_configuration_in_the_docs_serves(tmp_path, monkeypatch, half):
    """They share a namespace and the command server, since a test for each would take three times as long."""
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "state"))
    COMMAND_SERVER.enable()
    assert len(EXAMPLES) > 2
    for name in list(EXAMPLES)[half::2]:
        print("Trying", name)
        shutil.rmtree(tmp_path / "state", ignore_errors=True)
        assert_serves(EXAMPLES[name], tmp_path / name)


def assert_serves(configuration, directory):
    text = re.sub(r'(?<=[":])/(?:etc|var|run)/(?:[\w-]+/)*', "", configuration)  # never the machine's own files
    table = tomllib.loads(text)
    with Appliance(shutil.copytree(ROOT / "examples", directory, ignore=lambda *_: ["state"])) as example:
        example.config.write_text(text)
        for file, content in files_named(table):
            path = example.directory / file.replace("*", "example.com")
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
        status = example.start().report("status")
        assert len(status["sources"]) >= len(table.get("blocklist", []) + table.get("route", []))
        if "etcd" in table:  # which is not there
            assert status["etcd"]["endpoint"] in table["etcd"]["endpoints"]
            assert not status["ready"]
            assert "etcd" in str(status["not_ready"])
        else:
            assert status["ready"]
            assert status["error"] is None
            has_primaries = "primaries" in text  # which are not there
            assert example.run("check").returncode == has_primaries
            assert ("Connection refused" in str(example.report("status")["sources"])) == has_primaries


def test_the_python_example_gives_what_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "routes.txt").write_text(block_of("routing", "text"))
    session = doctest.DocTestParser().get_doctest(block_of("routing", "python"), {}, "routing", None, 0)
    failed, attempted = doctest.DocTestRunner().run(session)
    assert attempted
    assert not failed


def test_every_key_is_documented():
    tables = re.findall(r"^## `\[+([\w.]+)]+`\n(.*?)(?=^## |\Z)", manual("configuration"), re.DOTALL | re.MULTILINE)
    documented = {name: set(re.findall(r"^\| `(\w+)`", text, re.MULTILINE)) for name, text in tables}
    assert documented == dict(sections_of(Config))


def test_every_command_and_flag_is_documented():
    commands, page = dict(commands_of(make_parser())), manual("commands")
    assert "reverse create" in commands
    assert [words for words in commands if f"`{words}" not in page] == []
    assert set().union(*commands.values()) - set(re.findall(r"--?[\w-]+", page)) == set()


def test_every_json_field_is_documented():
    reports = [kind for name, kind in vars(messages).items() if name.endswith("Report")]
    reports += [messages.Explanation, messages.LoggedQuery, messages.Pointer]
    fields = {field for report in reports for field in report.__struct_fields__}
    assert fields - set(re.findall(r"`(\w+)`", manual("commands").partition("## JSON")[2])) == set()


def test_every_segment_is_documented_with_its_version():
    documented = re.findall(r"^\| `([\w-]+)` \| (\d+) \|", manual("formats"), re.MULTILINE)
    assert {(kind, int(version)) for kind, version in documented} == set(FORMATS.values())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    broken = []
    for file, anchor in re.findall(r"]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []


def test_the_readme_lists_every_page():
    assert set(re.findall(r"\(docs/([\w-]+\.md)", PAGES[0].read_text())) == {page.name for page in PAGES[1:]}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_files_that_a_page_names_exist(page):
    paths = re.findall(r"`((?:appliance|workers|shm|tests|perf|tools|systemd)/[\w./-]*)`", page.read_text())
    assert [path for path in paths if not (ROOT / path).exists()] == []
