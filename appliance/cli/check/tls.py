"""What `check` finds in the listeners' certificate, beyond what would keep it from being served."""

from collections.abc import Iterator

from appliance.builder.plan.discovery import discovery_target
from appliance.builder.publish.publication import Served
from appliance.cli.check.finding import Finding
from appliance.errors import quoted
from appliance.sources.certificate_dates import wrong_dates
from shm.board.counters import Transport


def certificate_findings(served: Served) -> Iterator[Finding]:
    config, certificate = served.plan.config, served.manifest.certificate
    if not certificate:
        return
    from appliance.sources.certificates import chain_fault  # imported late, since its library is large

    if fault := wrong_dates(certificate):
        yield Finding(f"tls.cert: it {fault}", True)
    if fault := chain_fault(certificate):
        yield Finding(f"tls.cert: {fault}")
    if not discovery_target(config, certificate.names):
        yield Finding("tls.cert: it has no DNS name that _dns.resolver.arpa could give to clients")
    labels = {name.partition(".")[0] for name in certificate.names}
    has_paths = any(each.role.transport >= Transport.HTTPS for each in config.server.listen)
    for group in config.group:
        if not labels.isdisjoint(group.ids):
            yield Finding(f"group {quoted(group.name)}: a name in tls.cert shows one of its ids to everybody")
        elif group.ids and not has_paths and "*" not in labels:
            yield Finding(f"group {quoted(group.name)}: an id in a server name needs a wildcard in tls.cert")
