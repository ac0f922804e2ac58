"""Puts parsed records together as dnsmasq serves them, and writes them as the lines of a master file."""

from collections import defaultdict
from ipaddress import ip_address

from appliance.convert.conversion import Conversion
from appliance.convert.dnsmasq.records import Record

_HOSTS = ("interface-name", "host-record")  # the options whose addresses get a PTR record

RecordSets = dict[tuple[str, str], list[Record]]  # by owner and type


def record_sets(conversion: Conversion, records: list[Record], default_ttl: int) -> RecordSets:
    found: defaultdict[tuple[str, str], dict[str, Record]] = defaultdict(dict)
    for record in records + _pointers(records):
        found[record.owner, record.type].setdefault(record.data, record)
    sets = {key: list(members.values()) for key, members in found.items()}
    for (owner, rtype), members in list(sets.items()):
        if rtype == "CNAME":
            for extra in members[1:]:
                conversion.leave_out(extra.place, f"{owner} has a CNAME already")
            del members[1:]
            conversion.differs(
                members[0].place,
                "a type that its target lacks here is looked up like any name, where dnsmasq gives the CNAME alone",
            )
        elif (owner, "CNAME") in sets:
            del sets[owner, rtype]  # dnsmasq follows the CNAME, and never looks at these
        elif len({default_ttl if each.ttl is None else each.ttl for each in members}) > 1:
            lowest = min(default_ttl if each.ttl is None else each.ttl for each in members)
            sets[owner, rtype] = [each._replace(ttl=lowest) for each in members]
            conversion.differs(members[-1].place, f"the {rtype} records of {owner} all get the lowest of their TTLs")
        if members[0].place.directive in ("caa-record", "dns-rr"):
            how = "other types for its name and those above it get NODATA, where dnsmasq may give NXDOMAIN"
            conversion.differs(members[0].place, how)
    return sets


def _pointers(records: list[Record]) -> list[Record]:
    """An address points to its first name. One that has a ptr-record gets no other."""
    taken = {record.owner for record in records if record.place.directive == "ptr-record"}
    pointers = []
    for directive in _HOSTS:
        for record in (each for each in records if each.place.directive == directive):
            if (owner := reverse_owner(record.data)) not in taken:
                taken.add(owner)
                pointers.append(Record(record.place, owner, "PTR", record.owner, record.ttl))
    return pointers


def reverse_owner(address: str) -> str:
    return f"{ip_address(address).reverse_pointer}."


def master_lines(sets: RecordSets) -> str:
    return "".join(
        f"{record.owner}{'' if record.ttl is None else f' {record.ttl}'} {record.type} {record.data}\n"
        for members in sets.values()
        for record in members
    )
