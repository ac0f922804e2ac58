"""Generated master files and hosts files. Each ends with `last`, whose address shows that all of it is served."""

import base64
import random
from collections.abc import Iterator
from itertools import count, islice

LAST = "192.0.2.99"


def _host(chance: random.Random, number: int) -> tuple[str, list[str]]:
    """Return an owner and its records, in about the shares that a hoster's zones have."""
    address = f"A 10.{number >> 16 & 255}.{number >> 8 & 255}.{number & 255}"
    other = f"h{chance.randrange(number + 1)}"
    kinds = {
        (address,): 35,
        (address, f"AAAA 2001:db8::{number >> 16:x}:{number & 0xFFFF:x}"): 20,
        (f"CNAME {other}.example.",): 20,
        (address, "MX 10 mail.example.", "MX 20 backup.example.", '300 TXT "v=spf1 mx include:spf.example -all"'): 10,
        (f"SRV 0 5 5060 {other}",): 5,
        (f'TXT "{chance.randbytes(24).hex()}"', 'CAA 0 issue "ca.example"'): 5,
        ("NS ns1.example.", "NS ns2.example."): 4,
        (address, "HTTPS 1 . alpn=h2,h3"): 1,
    }
    return f"h{number}", list(chance.choices(list(kinds), list(kinds.values()))[0])


def _records(is_signed: bool) -> Iterator[str]:
    """The signatures are random bytes, as no server checks them while it loads."""
    chance = random.Random(1)
    for number in count():
        owner, records = _host(chance, number)
        types = list(dict.fromkeys(record.removeprefix("300 ").split()[0] for record in records))
        if is_signed:
            records.append(f"NSEC h{number + 1} {' '.join(types)} RRSIG NSEC")
            for rtype in [*types, "NSEC"]:
                signature = base64.b64encode(chance.randbytes(64)).decode()
                records.append(f"RRSIG {rtype} 13 2 60 20370101000000 20260101000000 12345 test. {signature}")
        yield from (f"{owner} {record}\n" for record in records)


def mixed_records(records: int, is_signed: bool = False) -> str:
    return "".join(islice(_records(is_signed), records - 1)) + f"last A {LAST}\n"


def hosts_lines(lines: int) -> str:
    hosts = (f"10.{n >> 16 & 255}.{n >> 8 & 255}.{n & 255} h{n}.test\n" for n in range(lines - 1))
    return "".join(hosts) + f"{LAST} last.test\n"
