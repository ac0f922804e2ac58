"""Collecting a generation's health checks."""

from pathlib import Path

from appliance.builder.compile.entries_files import EntriesFiles
from appliance.builder.publish.publication import Served
from appliance.config.load import inline_hosts
from appliance.sources.hosts import read_hosts
from appliance.sources.options import Check


def checks_of(directory: Path, served: Served) -> list[Check]:
    """The configuration's checks, and those of the sources' hosts that no inline host or route hides."""
    config = served.plan.config
    hidden = {host.owner for host in read_hosts(inline_hosts(config))[0]}
    hidden.update(name for route in config.route for name in route.names)
    checks = served.plan.checks.copy()
    for key, built in served.sources.items():
        source = served.plan.sources[key]
        if source.holds_names and source.may_have_checks and built.segment:
            for sourced in EntriesFiles(directory).remarks(built.segment).checks.values():
                checks += [check for check in sourced if check.owner not in hidden]
    return checks
