"""Converts dnsmasq's own names: hosts files, records and synthetic domains."""

from ipaddress import ip_network

from appliance.config.values import DomainName
from appliance.convert.conversion import Conversion, Place
from appliance.convert.dnsmasq.cache import number_of
from appliance.convert.dnsmasq.options import Option, Options, files_of
from appliance.convert.dnsmasq.record_sets import RecordSets, master_lines, record_sets, reverse_owner
from appliance.convert.dnsmasq.records import parse_records
from appliance.convert.hosts_files import HostsLine, hosts_lines
from appliance.convert.machine import Machine, absolute
from appliance.convert.resolv_conf import resolver_settings
from appliance.sources.reverse import parse_block, parse_pattern
from shm.primitives.wire_names import ROOT, is_address, name_text


def convert_local_names(options: Options, conversion: Conversion, machine: Machine) -> None:
    files = _hosts_files(options, conversion, machine)
    conversion.extend("hosts", "sources", files)
    ttl = number_of(options, conversion, "local-ttl") or 0
    hosts = conversion.section("hosts")
    hosts |= {"ttl": ttl, "other_types": "forward", "ptr": "first"}
    domain, ranged = _domains(options, conversion, machine)
    if options.take("expand-hosts") and (domain or ranged):
        hosts["domain"] = domain or next(iter(ranged.values()))
        for place in (place for place, own in ranged.items() if own != domain):
            conversion.differs(place, f"expand-hosts puts every host into {hosts['domain']}, whatever its address")
    if sets := record_sets(conversion, parse_records(options, conversion, machine, domain), ttl):
        hosts["records"] = master_lines(sets)
    if files or any(rtype == "PTR" for _, rtype in sets):
        how = "a name above a host's PTR record exists, so it gets NODATA where dnsmasq may give NXDOMAIN"
        conversion.differs(options.default("reverse lookup"), how)
    for path, place in files.items():
        try:
            for line in hosts_lines(machine, path):
                _note_clashes(conversion, line, sets, hosts.get("domain"))
                if line.address in ("0.0.0.0", "::"):
                    conversion.differs(place, f"the address {line.address} gets no PTR record")
        except ValueError as error:
            conversion.differs(place, f"shardns needs the file to be there; {error}")
    for option in options.take("synth-domain"):
        with conversion.attempt(option.place):
            _convert_synthetic(conversion, option, ttl)


def _hosts_files(options: Options, conversion: Conversion, machine: Machine) -> dict[str, Place]:
    """Return the files in the order in which dnsmasq reads them, since an address points to its first name."""
    files = {} if options.take("no-hosts") else {"/etc/hosts": options.default("reading /etc/hosts")}
    folders = []
    for option in options.take("addn-hosts")[::-1] + options.take("hostsdir")[::-1]:
        if not option.value:
            conversion.leave_out(option.place, "it names no file")
        elif option.name == "hostsdir" or machine.is_folder(option.value):
            folders.append(option)
        else:
            files.setdefault(absolute(option.value), option.place)
    for option in folders:
        with conversion.attempt(option.place):
            for path in files_of(machine, option.value):
                files.setdefault(absolute(path), option.place)
            conversion.differs(option.place, "the files that are in the folder now are watched, but no new ones")
    return files


def _domains(options: Options, conversion: Conversion, machine: Machine) -> tuple[str | None, dict[Place, str]]:
    """Return the domain that is given without a range of addresses, and those that are given with one."""
    general, ranged = None, {}
    for option in options.take("domain", "domain-suffix"):
        with conversion.attempt(option.place):
            text, *addresses = option.fields
            if text == "#":
                file = options.last("resolv-file")
                text, *_ = *resolver_settings(machine, file.value if file else "/etc/resolv.conf", "search"), "."
            if DomainName(text) == ROOT:
                raise ValueError("it gives no domain")
            if addresses:
                ranged[option.place] = name_text(DomainName(text))
            else:
                general = name_text(DomainName(text))
    return general, ranged


def _note_clashes(conversion: Conversion, line: HostsLine, sets: RecordSets, domain: str | None) -> None:
    """A host replaces the addresses, CNAME and PTR that hosts.records has for the same name. In dnsmasq it does not."""
    if any(name.startswith("*.") for name in line.names):
        conversion.differs(line.place, "its star is a wildcard, which it is not to dnsmasq")
    if not sets or not is_address(line.address):
        return
    names = line.names + [f"{name}.{domain}" for name in line.names if domain and "." not in name]
    keys = [(f"{name}.", rtype) for name in names for rtype in ("A", "AAAA", "CNAME")]
    for owner, rtype in (*keys, (reverse_owner(line.address.partition("%")[0]), "PTR")):
        if members := sets.get((owner, rtype)):
            where = f"{line.place.source}:{line.place.line}"
            conversion.differs(members[0].place, f"the host at {where} hides the {rtype} record of {owner}")


def _convert_synthetic(conversion: Conversion, option: Option, ttl: int) -> None:
    domain, cidr, prefix, *_ = *option.fields, "", ""
    if "/" not in cidr or prefix.endswith("*"):
        raise ValueError("a [[reverse_zone]] takes a network and not a range, and its names are not numbered in turn")
    try:
        network = ip_network(cidr, strict=False)
    except ValueError:
        raise ValueError("its second field is not a network") from None
    pattern = f"{prefix}{'{ip}' if network.version == 4 else '{short}'}.{name_text(DomainName(domain))}."
    parse_pattern(pattern, parse_block(str(network)))
    conversion.config.setdefault("reverse_zone", []).append({"cidr": str(network), "pattern": pattern, "ttl": ttl})
    conversion.differs(
        option.place, "its reverse zone is answered to every client, and nothing in that zone is forwarded"
    )
