"""$INCLUDE in master files."""

import pytest

from appliance.sources.text import Document, SourceError
from appliance.sources.zones.includes import find_includes
from appliance.sources.zones.master_file import parse_zone
from tests.rig.machine import eventually
from tests.rig.web import response, web_server

HEAD = "$TTL 1\n@ SOA a b 1 1 1 1 1\n@ NS a.\n"


def errors(appliance):
    return "".join(each["error"] or "" for each in appliance.status()["sources"])


def test_included_files_are_watched_like_the_zones_own(appliance):
    (parts := appliance.directory / "parts").mkdir()
    appliance.write("zone", HEAD + "$INCLUDE parts/one")
    (parts / "one").write_text("a A 192.0.2.1", encoding="utf-16")
    appliance.configure('[[zone]]\nname = "z.test"\nfile = "zone"')
    assert appliance.start().lookup("a.z.test") == ["192.0.2.1"]

    (parts / "one").write_text("a A 192.0.2.2\n$INCLUDE two sub")
    eventually(lambda: f"{parts}/one:2: '$INCLUDE': {parts}/two: No such file" in errors(appliance))
    assert appliance.lookup("a.z.test") == ["192.0.2.1"]
    (parts / "two").write_text("\nb A 192.0.2.3")
    eventually(lambda: appliance.all_answer("b.sub.z.test", ["192.0.2.3"]))
    assert f"{parts}/two:2" in appliance.run("explain", "b.sub.z.test").stdout

    appliance.stop()
    (parts / "two").write_text("b A 192.0.2.4")
    appliance.start()
    eventually(lambda: appliance.all_answer("b.sub.z.test", ["192.0.2.4"]))
    (parts / "two").write_text("b A 192.0.2.5")
    eventually(lambda: appliance.all_answer("b.sub.z.test", ["192.0.2.5"]))


def test_a_download_includes_nothing(appliance):
    with web_server(lambda _: response(f"{HEAD}$INCLUDE other".encode())) as port:
        appliance.configure(f'[[zone]]\nname = "z.test"\nfile = "http://127.0.0.1:{port}/zone"')
        assert "only a local file can include others" in appliance.run("check").stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("$INCLUDE ../secret", "zone:4: .* only files in or below"),
        ("$INCLUDE {}/secret", "zone:4: .* only files in or below"),
        ("$INCLUDE link", "zone:4: .* only files in or below"),
        ("$INCLUDE loop", "loop:1: files include one another past the limit of 8 deep"),
        (101 * "$INCLUDE many\n", "the zone includes more than the limit of 10,000 files"),
        ("$INCLUDE bad", "bad:2: 'a': 'x' is not valid"),
    ],
    ids=["above", "absolute", "link", "loop", "many", "bad"],
)
def test_what_is_refused(tmp_path, text, message):
    (tmp_path / "secret").write_text("a TXT secret")
    (folder := tmp_path / "zones").mkdir()
    (folder / "link").symlink_to("../secret")
    files = {"loop": "$INCLUDE loop", "many": 100 * "$INCLUDE empty\n", "empty": "", "bad": "\na A x"}
    for name, content in (files | {"zone": HEAD + text.format(tmp_path)}).items():
        (folder / name).write_text(content)
    with pytest.raises(SourceError, match=message):
        parse_zone(Document("zone", str(folder / "zone")), b"\1z\4test\0", [], True)


def test_a_directive_that_is_commented_out_names_no_file(tmp_path):
    (tmp_path / "zone").write_text('; $INCLUDE old\na TXT "$INCLUDE text"\n$include\t"new one" sub\n$INCLUDE (\nlast)')
    assert find_includes(str(tmp_path / "zone"), 1000) == [f"{tmp_path}/new one", f"{tmp_path}/last"]
