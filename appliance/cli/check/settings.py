"""What `check` finds in the settings alone, on whichever machine they are used."""

from collections.abc import Iterator
from pathlib import Path

from appliance.cli.check.finding import Finding
from appliance.config.schema import Config


def settings_findings(config: Config) -> Iterator[Finding]:
    tap = config.dnstap.to if config.dnstap else None
    if tap and tap.kind == "file" and config.server.query_log == Path(tap.address):
        yield Finding("dnstap.to: that is the file of server.query_log", True)
    for key, address in {"admin.listen": config.admin.listen, "admin.grpc": config.admin.grpc}.items():
        if address and address.port == 53:
            yield Finding(f'{key}: its port is 53, which is for DNS; give another, as in "127.0.0.1:8053"')
