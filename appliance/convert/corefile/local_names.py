"""Converts the plugins that have names of their own: hosts, etcdhosts, file and auto."""

from typing import Any

from appliance.convert.conversion import Conversion, Place
from appliance.convert.corefile.caddyfile import NO_SUCH_SETTING, Directive
from appliance.convert.corefile.etcdhosts import convert_etcdhosts
from appliance.convert.corefile.server_block import ServerBlock, is_within, parse_zones
from appliance.convert.hosts_files import hosts_lines
from appliance.convert.machine import Machine
from appliance.convert.numbers import parse_number
from appliance.sources.hosts import read_hosts
from appliance.sources.text import Document, SourceError
from shm.primitives.wire_names import ROOT, is_address, name_text


class LocalNames:
    """Collects the plugins of all server blocks, and writes their zones and inline hosts in `finish`."""

    def __init__(self, conversion: Conversion, machine: Machine, blocks: list[ServerBlock]) -> None:
        self._conversion, self._machine, self._blocks = conversion, machine, blocks
        self._falls_through: dict[bytes, bool] = {}  # for the zones of hosts
        self._files: dict[bytes, dict[str, Any]] = {}
        self._globs: dict[str, None] = {}
        self._inline: list[str] = []
        self._inline_names: set[str] = set()
        self._hosts_files: dict[str, Place] = {}

    def add_hosts(self, block: ServerBlock, plugin: Directive) -> None:
        zones = parse_zones(plugin.words[2:]) or block.zones
        path = block.path(plugin.words[1]) if len(plugin.words) > 1 else "/etc/hosts"
        if path != "/dev/null":  # which is how a Corefile says that it has only inline hosts
            self._conversion.extend("hosts", "sources", [path])
            self._hosts_files[path] = plugin.place
        self._leave_out_settings(self._add_shared_settings(plugin, zones))
        if not any(len(each.words) == 1 for each in plugin.named("fallthrough")):
            how = "a name that it lacks gets NXDOMAIN, where CoreDNS gives SERVFAIL or passes a PTR query on"
            self._conversion.differs(plugin.place, how)
        if ROOT not in zones or len(self._blocks) > 1:
            self._conversion.differs(plugin.place, "hosts outside its zones or its server block are served too")

    def add_etcdhosts(self, block: ServerBlock, plugin: Directive) -> None:
        zones = parse_zones(plugin.words[1:]) or block.zones
        convert_etcdhosts(self._conversion, self._add_shared_settings(plugin, zones))

    def add_file(self, block: ServerBlock, plugin: Directive) -> None:
        if len(plugin.words) < 2:
            raise ValueError("it names no file")
        table = {"file": block.path(plugin.words[1])} | ({"fallthrough": True} if plugin.named("fallthrough") else {})
        for zone in parse_zones(plugin.words[2:]) or block.zones:
            if self._files.setdefault(zone, table) != table:
                self._conversion.leave_out(plugin.place, f"the zone {name_text(zone)} has another file already")
        self._leave_out_settings([each for each in plugin.block if each.words[0] != "fallthrough"])

    def add_auto(self, block: ServerBlock, plugin: Directive) -> None:
        folders = plugin.named("directory")
        if len(folders) != 1 or len(folders[0].words) != 2:
            raise ValueError('write its files as a glob in a [[zone]], such as file = "zones/*.zone"')
        self._globs[block.path(f"{folders[0].words[1]}/db.*")] = None
        if ROOT not in (parse_zones(plugin.words[1:]) or block.zones):
            self._conversion.differs(plugin.place, "every zone in the folder is served, also those outside its zones")
        self._leave_out_settings([each for each in plugin.block if each is not folders[0]])

    def finish(self) -> None:
        if self._inline:
            self._conversion.section("hosts")["inline"] = "".join(self._inline)
        for path, place in self._hosts_files.items():
            try:
                for line in hosts_lines(self._machine, path):
                    if hidden := self._inline_names.intersection(line.names):
                        self._conversion.differs(line.place, f"the inline host {min(hidden)} hides it")
            except ValueError as error:
                self._conversion.differs(place, f"shardns needs the file to be there; {error}")
        # Hosts lie over a zone's file, which is what a hosts plugin that falls through to a file plugin does.
        tables = {zone: {"fallthrough": through} for zone, through in self._falls_through.items()} | self._files
        # A zone would also take the names of a block for a domain below it, unless that domain falls through.
        closed = {zone for zone, table in tables.items() if not table.get("fallthrough")}
        for block in self._blocks:
            if block.directive.named("forward"):
                below = (zone for zone in block.zones if zone not in tables and is_within(zone, closed))
                tables |= {zone: {"fallthrough": True} for zone in below}
        zones = [{"name": name_text(zone)} | table for zone, table in tables.items()]
        if zones := zones + [{"file": glob} for glob in self._globs]:
            self._conversion.config["zone"] = zones

    def _leave_out_settings(self, settings: list[Directive]) -> None:
        for setting in settings:
            if setting.words[0] not in ("reload", "upstream"):  # files are always watched, and `upstream` does nothing
                self._conversion.leave_out(setting.place, NO_SUCH_SETTING)

    def _add_shared_settings(self, plugin: Directive, zones: list[bytes]) -> list[Directive]:
        """Take the settings that hosts and etcdhosts both have, and return the others."""
        others, fallthrough = [], list[bytes]()
        for directive in plugin.block:
            with self._conversion.attempt(directive.place):
                match directive.words:
                    case ["ttl", seconds]:
                        self._conversion.set("hosts", "ttl", parse_number(seconds))
                    case ["fallthrough", *words]:
                        fallthrough = parse_zones(words) or [ROOT]
                    case ["no_reverse"]:
                        raise ValueError("every host gets a PTR record")
                    case ["inline"]:
                        self._add_inline(directive.block)
                    case [first, _, *_] if is_address(first):
                        self._add_inline([directive])
                    case _:
                        others.append(directive)
        own, through = set(zones), set(fallthrough)
        below = [zone for zone in fallthrough if zone not in own and is_within(zone, own)]
        if ROOT in own and ROOT in through:
            zones, below = [zone for zone in zones if zone != ROOT], []
            self._conversion.differs(plugin.place, "outside a [[zone]], hosts go to server.trusted alone")
        for zone in zones + below:
            self._falls_through.setdefault(zone, is_within(zone, through))
        return others

    def _add_inline(self, lines: list[Directive]) -> None:
        for directive in lines:
            text = " ".join(directive.words + directive.comment) + "\n"
            try:
                hosts, _ = read_hosts(Document("inline", data=text.encode()))
            except (SourceError, UnicodeError) as error:
                self._conversion.leave_out(directive.place, str(error))
            else:
                self._inline.append(text)
                self._inline_names.update(name_text(host.owner) for host in hosts)
