"""`check`: builds a generation aside, and reports the sources' errors together with the findings."""

from collections.abc import Iterator

from appliance.builder.offline import temporary_generation
from appliance.builder.publish.publication import Served
from appliance.cli import render
from appliance.cli.check.blocklists import client_findings
from appliance.cli.check.file_access import unreadable_findings
from appliance.cli.check.finding import Finding
from appliance.cli.check.machine import forward_findings, server_findings, xdp_findings
from appliance.cli.check.names import name_findings
from appliance.cli.check.routes import route_findings
from appliance.cli.check.settings import settings_findings
from appliance.cli.check.signing import signing_findings
from appliance.cli.check.tls import certificate_findings
from appliance.cli.invocation import Command, Invocation, Result
from appliance.config.load import SYSTEM_FILE
from appliance.control.api.access import Access
from appliance.control.status import source_reports
from appliance.errors import join_errors
from appliance.protocol.messages import CheckReport


async def _check(invocation: Invocation) -> Result:
    await invocation.join_appliance(store_only=True)
    Access(invocation.config.admin)
    findings = [
        *settings_findings(invocation.config),
        *server_findings(invocation.config),
        *forward_findings(invocation.config),
    ]
    findings += unreadable_findings(invocation.config, invocation.origin.path)
    findings += await xdp_findings(invocation.config)
    async with temporary_generation(invocation.config) as (segment_dir, served, feeds):
        findings += [*_origin_findings(invocation, served), *name_findings(segment_dir, served)]
        findings += [*client_findings(segment_dir, served), *certificate_findings(served), *signing_findings(served)]
        findings += route_findings(segment_dir, served)
        errors = [error for feed in feeds for error in feed.errors] + served.names.refused + served.plan.errors
        errors += [each.text for each in findings if each.is_error]
        warnings = [each.text for each in findings if not each.is_error]
        warnings += [warning for kind in served.plan.kinds for warning in kind.warnings] + served.plan.warnings
        report = CheckReport(not errors, join_errors(errors), source_reports(feeds), warnings)
    return Result(report, render.check(report), report.error)


def _origin_findings(invocation: Invocation, served: Served) -> Iterator[Finding]:
    """Find out if there was nothing to check. An appliance without a file can still serve what is in its store."""
    if invocation.has_settings or invocation.has_source_flags:
        return
    missing = f"there is no configuration: no -c FILE, $SHARDNS_CONFIG or {SYSTEM_FILE}, and no source given by flag"
    if invocation.origin.path:
        yield Finding(f"{invocation.origin.path} has no settings")
    elif invocation.running and (path := invocation.running.origin.path):
        yield Finding(f"{missing}; the running appliance's is {path}", True)
    elif any(built.rules for built in served.sources.values()):
        yield Finding(f"{missing}; only the store was checked")
    else:
        yield Finding(missing, True)


COMMANDS: dict[str, Command] = {"check": _check}
