"""What `check` finds in the settings alone, on whichever machine they are used."""

from collections.abc import Iterator
from pathlib import Path

from appliance.builder.plan.address_ranges import address_ranges, without
from appliance.cli.check.finding import Finding
from appliance.config.schema import Config
from appliance.config.values import Network

_EVERYONE = {4: Network("0.0.0.0/0"), 6: Network("::/0")}


def settings_findings(config: Config) -> Iterator[Finding]:
    tap = config.dnstap.to if config.dnstap else None
    if tap and tap.kind == "file" and config.server.query_log == Path(tap.address):
        yield Finding("dnstap.to: that is the file of server.query_log", True)
    for key, address in {"admin.listen": config.admin.listen, "admin.grpc": config.admin.grpc}.items():
        if address and address.port == 53:
            yield Finding(f'{key}: its port is 53, which is for DNS; give another, as in "127.0.0.1:8053"')
    if listener := _open_listener(config):
        yield Finding(
            f"server.trusted lets everyone who reaches {listener} use the upstreams, which makes this an open resolver;"
            " list only your own networks"
        )


def _open_listener(config: Config) -> str | None:
    """Return a listener, other than on loopback, on which queries are forwarded for every address."""
    if not any(urls for urls, _ in config.upstream_lists()):
        return None
    trusted = address_ranges(config.server.trusted)
    versions = {version for version, network in _EVERYONE.items() if not without(address_ranges([network]), trusted)}
    for listener in config.server.listen:
        address = listener.address
        if not address.is_loopback and (address.version in versions or (address.is_unspecified and 4 in versions)):
            return listener.label
    return None
