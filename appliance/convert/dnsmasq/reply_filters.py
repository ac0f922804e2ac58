"""Converts the options that look at the addresses in upstreams' replies."""

from ipaddress import ip_network

from appliance.config.values import DomainName
from appliance.convert.conversion import Conversion
from appliance.convert.dnsmasq.options import Options
from appliance.errors import quoted
from shm.primitives.wire_names import name_text

_UNCHECKED = ("100.64.0.0/10", "fc00::/8")  # forward.rebind_protection drops these, and dnsmasq does not
_LOCALHOST = ("127.0.0.0/8", "0.0.0.0/8", "::1", "::")


def convert_reply_filters(options: Options, conversion: Conversion) -> None:
    _convert_rebinding(options, conversion)
    networks = []
    for option in options.take("bogus-nxdomain"):
        try:
            network = ip_network(option.value.replace(" ", "").partition("%")[0], strict=False)
        except ValueError:
            conversion.leave_out(option.place, f"{quoted(option.value)} is not an address or a network")
        else:
            networks.append(str(network.network_address if network.num_addresses == 1 else network))
    conversion.extend("forward", "nxdomain_addresses", networks)


def _convert_rebinding(options: Options, conversion: Conversion) -> None:
    allowed = [*_UNCHECKED, *(_LOCALHOST if options.take("rebind-localhost-ok") else ())]
    exemptions = options.take("rebind-domain-ok")
    if not (protection := options.last("stop-dns-rebind")):
        return
    for option in exemptions:
        for domain in option.value.removeprefix("/").removesuffix("/").split("/"):
            with conversion.attempt(option.place):
                if not domain.strip(" ."):
                    raise ValueError("names without a dot cannot be exempt as a whole")
                allowed.append(name_text(DomainName(domain.strip())))
    conversion.set("forward", "rebind_protection", True)
    conversion.extend("forward", "rebind_allow", allowed)
    conversion.differs(
        protection.place,
        "an answer loses its private addresses and keeps its other records, where dnsmasq empties it; "
        "addresses for documentation pass, and HTTPS hints are checked",
    )
