"""Converts a text in a test's directory, on a machine whose interfaces and name are known."""

from ipaddress import ip_interface
from pathlib import Path

import tomli_w

from appliance.convert.corefile.converter import convert_corefile
from appliance.convert.dnsmasq.converter import convert_dnsmasq
from appliance.convert.machine import Machine
from appliance.sources.text import Document
from tests.rig.engine import config_from

INTERFACES = {
    "lo": ["127.0.0.1/8", "::1/128"],
    "eth0": ["192.168.1.1/24", "2001:db8:1::1/64", "fe80::1%eth0/64"],
    "eth1": ["10.0.0.1/24"],
    "wan": ["203.0.113.2/30"],
    "down": [],
}


class Router(Machine):
    """It takes the files of /etc from the folder `etc` in the working directory."""

    def document(self, path):
        return super().document(path.removeprefix("/") if path.startswith("/etc/") else path)

    def interfaces(self):
        return {name: list(map(ip_interface, addresses)) for name, addresses in INTERFACES.items()}

    def hostname(self):
        return "router"


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def convert(kind, text):
    """Return the configuration, which must be valid, and the notes as the command prints them."""
    write({"file": text})
    conversion = {"corefile": convert_corefile, "dnsmasq": convert_dnsmasq}[kind](Document("file", "file"), Router())
    config_from(tomli_w.dumps(conversion.config), Path.cwd())
    return conversion.config, [f"{note.source}:{note.line}: {note.reason}" for note in conversion.notes]


def has_note(notes, place, words):
    return any(note.startswith(f"{place}: ") and words in note for note in notes)
