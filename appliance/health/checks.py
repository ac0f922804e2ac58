"""The checks that a generation calls for."""

from pathlib import Path

from appliance.builder.entries_segment import EntriesSegment
from appliance.builder.publisher import Served
from appliance.config.load import inline_hosts
from appliance.sources.hosts import parse_hosts, read_hosts
from appliance.sources.options import Check


def checks_of(directory: Path, served: Served) -> list[Check]:
    inline = inline_hosts(served.config)
    hidden = {host.owner for host in read_hosts(inline)[0]}
    checks = parse_hosts(inline).checks
    for key, built in served.sources.items():
        if key.kind == "hosts" and built.segment:
            for sourced in EntriesSegment(directory / built.segment).remarks().checks.values():
                checks += [check for check in sourced if check.owner not in hidden]
    return checks
