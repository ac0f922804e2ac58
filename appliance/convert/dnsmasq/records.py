"""Parses the options that define records, such as host-record= and txt-record=."""

import re
from collections.abc import Iterator
from ipaddress import ip_address
from typing import NamedTuple

import dns.exception
import dns.rdata
import dns.rdatatype

from appliance.config.values import DomainName
from appliance.convert.conversion import Conversion, Place
from appliance.convert.dnsmasq.options import Option, Options
from appliance.convert.machine import Address, Machine, addresses_of
from appliance.convert.numbers import parse_number
from appliance.errors import quoted
from shm.primitives.wire_names import is_address, name_text

_MAX_STRING = 255
_NOT_LOCAL_TYPES = ("SOA", "NS", "DNAME", "CNAME", "TYPE0")


class Record(NamedTuple):
    place: Place
    owner: str  # absolute, and in lower case
    type: str
    data: str
    ttl: int | None = None  # None stands for local-ttl


def absolute_name(text: str) -> str:
    if text.startswith("*"):
        raise ValueError("outside an auth-zone, dnsmasq does not take a star as a wildcard either")
    return name_text(DomainName(text or ".")).removesuffix(".") + "."


def parse_records(options: Options, conversion: Conversion, machine: Machine, domain: str | None) -> list[Record]:
    """`domain` is that of domain=, which an SRV record's name may leave out."""
    parser, records = _Parser(options, conversion, machine, domain), list[Record]()
    parsers = {
        "host-record": parser.host,
        "interface-name": parser.interface,
        "cname": parser.cname,
        "mx-host": parser.mx,
        "srv-host": parser.srv,
        "txt-record": parser.txt,
        "ptr-record": parser.ptr,
        "naptr-record": parser.naptr,
        "caa-record": parser.caa,
        "dns-rr": parser.any_type,
    }
    for option in options.take(*parsers):
        with conversion.attempt(option.place):
            parsed = list(parsers[option.name](option))
            if any(record.owner == "." for record in parsed):
                raise ValueError("it has no name")
            records += parsed
    if target := options.last("mx-target"):
        with conversion.attempt(target.place):
            own = absolute_name(machine.hostname())
            if not any(record.owner == own and record.type == "MX" for record in records):
                records.append(Record(target.place, own, "MX", f"1 {absolute_name(target.value)}"))
    return records


class _Parser:
    """Each method yields the records of one option, or raises ValueError."""

    def __init__(self, options: Options, conversion: Conversion, machine: Machine, domain: str | None) -> None:
        self._conversion, self._machine, self._domain = conversion, machine, domain
        self._mx_target = options.last("mx-target")
        self._interfaces = machine.interfaces()

    def host(self, option: Option) -> Iterator[Record]:
        names, addresses, ttl = [], dict[int, Address](), None
        for field in option.fields:
            if not field or field.isdecimal():
                ttl = parse_number(field or "0")  # dnsmasq reads an empty field as the TTL 0
            elif is_address(field) and "%" not in field:
                addresses[ip_address(field).version] = ip_address(field)  # of each family, the last one counts
            else:
                names.append(absolute_name(field))
        if not names or not addresses:
            raise ValueError("it needs a name and an address")
        for name in names:
            yield from (_address_record(option, name, address, ttl) for address in addresses.values())

    def interface(self, option: Option) -> Iterator[Record]:
        name, interface = _fields(option, 2, 2)
        interface, _, version = interface.partition("/")
        addresses = [
            address
            for address in addresses_of(self._interfaces, interface)
            if version in ("", str(address.version)) and not (address.version == 6 and address.is_link_local)
        ]
        if not addresses:
            raise ValueError(f"{quoted(interface)} has no address here")
        yield from (_address_record(option, absolute_name(name), address, None) for address in addresses)
        self._conversion.differs(option.place, f"the name keeps the addresses that {interface} has now")

    def cname(self, option: Option) -> Iterator[Record]:
        fields = option.fields
        ttl = parse_number(fields.pop() or "0") if len(fields) > 2 and re.fullmatch(r"\d*", fields[-1]) else None
        if len(fields) < 2:
            raise ValueError("it needs a name and a target")
        for alias in fields[:-1]:
            with self._conversion.attempt(option.place):
                yield Record(option.place, absolute_name(alias), "CNAME", absolute_name(fields[-1]), ttl)

    def mx(self, option: Option) -> Iterator[Record]:
        name, *rest = _fields(option, 1, 3)
        target = rest[0] if rest else self._mx_target.value if self._mx_target else self._machine.hostname()
        preference = _short(rest[1]) if len(rest) == 2 else 1
        yield Record(option.place, absolute_name(name), "MX", f"{preference} {absolute_name(target)}")

    def srv(self, option: Option) -> Iterator[Record]:
        fields = _fields(option, 1, 5)
        name, target, port, priority, weight = fields + ["", ".", "1", "0", "0"][len(fields) :]
        if self._domain and absolute_name(name).count(".") == 2:
            name = absolute_name(name) + self._domain
        data = f"{_short(priority)} {_short(weight)} {_short(port)} {absolute_name(target)}"
        yield Record(option.place, absolute_name(name), "SRV", data)

    def txt(self, option: Option) -> Iterator[Record]:
        # dnsmasq trims the spaces after the first comma, and keeps those around the others.
        texts = option._replace(raw=option.raw.partition(",")[2].lstrip(" ")).untrimmed_fields
        strings = [
            _string(data[at : at + _MAX_STRING])
            for data in map(_encoded, texts)
            for at in range(0, len(data) or 1, _MAX_STRING)
        ]
        yield Record(option.place, absolute_name(option.fields[0]), "TXT", " ".join(strings))

    def ptr(self, option: Option) -> Iterator[Record]:
        name, target, *_ = *_fields(option, 1, 2), "."
        yield Record(option.place, absolute_name(name), "PTR", absolute_name(target))

    def naptr(self, option: Option) -> Iterator[Record]:
        name, order, preference, flags, service, expression, replacement, *_ = *_fields(option, 6, 7), "."
        strings = " ".join(_string(_encoded(text)[:_MAX_STRING]) for text in (flags, service, expression))
        data = f"{_short(order)} {_short(preference)} {strings} {absolute_name(replacement)}"
        yield Record(option.place, absolute_name(name), "NAPTR", data)

    def caa(self, option: Option) -> Iterator[Record]:
        name, flags, tag, *_ = _fields(option, 4, len(option.raw))
        if not re.fullmatch(r"[A-Za-z0-9]{1,255}", tag):
            raise ValueError(f"{quoted(tag)} is not a tag such as issue")
        value = option._replace(raw=option.raw.split(",", 3)[3].lstrip(" ")).value
        data = f"{parse_number(flags or '0', 255)} {tag} {_string(_encoded(value))}"
        yield Record(option.place, absolute_name(name), "CAA", data)

    def any_type(self, option: Option) -> Iterator[Record]:
        name, number, digits, *_ = *_fields(option, 2, 3), ""
        rdtype = dns.rdatatype.RdataType.make(_short(number))
        mnemonic = dns.rdatatype.to_text(rdtype)
        if mnemonic in _NOT_LOCAL_TYPES or dns.rdatatype.is_metatype(rdtype):
            raise ValueError(f"hosts.records cannot give a {mnemonic} record in this way")
        try:
            data = b"".join(bytes.fromhex(part.zfill(2)) for part in re.split(r"[:\s-]+", digits) if part)
            dns.rdata.from_wire("IN", rdtype, data, 0, len(data))
        except (ValueError, dns.exception.DNSException):
            raise ValueError(f"its data is not that of a {mnemonic} record, in hexadecimal") from None
        yield Record(option.place, absolute_name(name), mnemonic, f"\\# {len(data)} {data.hex()}".strip())


def _address_record(option: Option, name: str, address: Address, ttl: int | None) -> Record:
    return Record(option.place, name, "A" if address.version == 4 else "AAAA", str(address), ttl)


def _fields(option: Option, least: int, most: int) -> list[str]:
    if not least <= len(fields := option.fields) <= most:
        raise ValueError(f"it has too {'few' if len(fields) < least else 'many'} fields")
    return fields


def _short(text: str) -> int:
    return parse_number(text or "0", 65535)


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _string(data: bytes) -> str:
    """Quote bytes as a master file does."""
    return '"' + re.sub(rb'[^ -~]|["\\]', lambda odd: b"\\%03d" % odd[0][0], data).decode() + '"'
