"""Generates master files that have every record type, written in the many ways that the format allows."""

import base64

from appliance.sources.zones.record_types import TYPES

# For the types whose data cannot be made up field by field, and for unusual forms of the others.
SAMPLES = {
    "A": [r"\# 4 C0000201"],
    "A6": ["0 2001:db8::1", "64 ::1:2:3:4 prefix", "128 prefix.example.", "125 ::7 a"],
    "AMTRELAY": ["0 0 0 .", "10 1 1 192.0.2.1", "10 0 2 2001:db8::1", "10 0 3 Relay"],
    "APL": ["1:192.0.2.0/24 !2:2001:db8::/32", "1:0.0.0.0/0", ""],
    "ATMA": ["+358.400.123456", "39.246f.00.0e7c9c.0312.0001.0001.000012345678.00"],
    "CAA": ['0 issue ""', "128 tbs unquoted", '0 iodef "mailto:\\200@example.test"'],
    "CDNSKEY": ["0 3 0 AA=="],
    "CDS": ["0 0 0 00"],
    "CERT": ["PGP 0 0 AQID", "pkix 1 RSASHA256 AQ ID"],
    "DOA": ['0 1 2 "" -', '0 1 2 "image/gif" AQID'],
    "DS": ["1 ECDSAP256SHA256 SHA-256 " + 32 * "aB", "1 8 1 " + 20 * "0f ", "1 8 200 00"],
    "DSYNC": ["CDS NOTIFY 5359 notify", "CSYNC 1 53 ."],
    "EUI48": ["00-00-5e-00-53-2a"],
    "EUI64": ["00-00-5E-EF-10-00-00-2A"],
    "GID": [r"\# 1 03"],
    "GPOS": ["-22.6882 116.8652 250.0"],
    "HIP": ["2 200100107B1A74DF365639CC39F1D578 AwEAAQ==", "2 2001 AwEAAQ== rvs1 rvs2.example."],
    "HTTPS": ["0 pool", '1 . alpn="h2,h3" ipv4hint=192.0.2.1,192.0.2.2', "2 Svc port=8443 alpn=h2 no-default-alpn"],
    "IPSECKEY": ["10 0 2 . AQID", "10 1 2 192.0.2.1 AQID", "10 2 2 2001:db8::1 AQID", "10 3 2 gateway AQID"],
    "ISDN": ["150862028003217", '"150862028003217" 004'],
    "KEY": ["49152 3 1", "512 3 RSASHA256 AQID", "NOKEY DNSSEC 5", "ZONE|SIG1 3 5 AQID"],
    "L64": ["10 2001:0DB8:1140:1000", "10 1:2:3:4"],
    "LOC": ["52 22 23.000 N 4 53 32.000 E -2.00m 1m 10000m 10m", "42 N 71 W 0", "1 2 3.4 S 5 6 7.89 W 10m 25m"],
    "NAPTR": ['100 10 "U" E2U+sip "!^.*$!sip:info@example.test!" .', '1 1 s SIP+D2U "" _sip._udp'],
    "NID": ["10 0014:4fff:ff20:ee64"],
    "NSAP": ["0x47.0005.80.005a00.0000.0001.e133.ffffff000161.00"],
    "NULL": [r"\# 3 01 0203", r"\# 0"],
    "NXT": ["next A NS SOA MX NXT", "next.example."],
    "RKEY": ["0 1 7 AQID"],
    "SIG": ["A 5 3 60 20300101000000 20200101000000 1 z.test. AQID"],
    "SINK": ["1 0 0", "8 0 2 AQID"],
    "SSHFP": ["1 1 " + 20 * "aB", "4 2 " + 32 * "00 "],
    "SVCB": [
        '1 a mandatory=port,key667 port=53 key667="he\\210llo"',
        "1 . ech=AAX+DQABqg== ipv6hint=2001:db8::1",
        r'1 . alpn="a\\,b,c"',
    ],
    "TXT": ['"a\xa0b\ufeffc" "grüße"', '""', 'a\\ b "c;(d)"e', '"line\\\nbreak"'],
    "TYPE65280": [r"\# 2 abCD", r"\# 0"],
    "UID": [r"\# 1 02"],
    "UINFO": [r"\# 1 01"],
    "UNSPEC": [r"\# 1 04"],
    "URI": ['10 1 "https://www.example.test/a b"'],
    "WKS": ["192.0.2.1 6 25 80", "192.0.2.1 udp 53", "192.0.2.1 TCP"],
    "X25": ["311061700956", '"1234"'],
    "ZONEMD": ["1 1 1 " + 48 * "aB", "1 241 241 " + 12 * "00"],
}
_ONLY_SAMPLES = {"CAA", "DSYNC", "GPOS", "ISDN", "KEY", "NAPTR", "RKEY", "SIG", "SSHFP", "URI", "X25"}
_NOT_IN_ZONES = {"SOA", "OPT", "NXNAME", "TKEY", "TSIG", "IXFR", "AXFR", "MAILB", "MAILA", "ANY"}
_OBSOLETE = {"MD", "MF"}  # BIND refuses them
ALL_TYPES = sorted({*TYPES, *SAMPLES} - _NOT_IN_ZONES - _OBSOLETE)


class Speller:
    """With `plain`, it keeps to what Knot reads too."""

    def __init__(self, chance, plain=False):
        self.chance, self.plain = chance, plain

    def zone(self, types, count):
        pick = self.chance.choice
        lines = [
            pick(["$TTL 1h30m\n@", "@ 777", "@"][: 1 if self.plain else 3]) + " SOA ns root 1 2h 3M 4w 5d1s",
            " NS ns.test.",
        ]
        for number in range(count):
            lines += pick([*20 * [[]], ["", " ; note"], [f"$TTL {self.period()}"], [f"$ORIGIN s{number}.Z.test."]])
            rtype, owner = types[number % len(types)], pick(["n{}", "N{}.b", "n{}.z.test.", "\\110{}\\.x", "*.n{}"])
            if rtype in ("NS", "DNAME", "DS", "NSEC3"):
                owner = "{:08}" if rtype == "NSEC3" else "n{}"
            lines.append(self.record(owner.format(number), rtype))
            if rtype in ("AAAA", "MX", "TXT"):
                lines.append(self.record(pick(" \t"), "A"))
        return "\n".join(lines) + pick(["", "\n"][self.plain :])

    def record(self, owner, rtype):
        pick, fields = self.chance.choice, "" if rtype in _ONLY_SAMPLES else TYPES.get(rtype, (0, ""))[1]
        head = self.chance.sample(
            [self.period(), pick(["IN", "in", "IN" if self.plain else "CLASS1"])], pick([0, 1, 2])
        )
        if fields and (self.plain or rtype not in SAMPLES or pick([True, False])):
            words = [word for field in fields for word in self.field(field)]
        else:
            words = [pick(SAMPLES[rtype])]
        name = pick([rtype, rtype.lower(), f"TYPE{TYPES[rtype][0]}" if rtype in TYPES and not self.plain else rtype])
        if pick([True, False, False]):
            words = ["(", *(word + pick(["", "\n", ' ; a ")" note\n']) for word in words), ")"]
        return pick([" ", "\t", "  "]).join([owner, *head, name, *words]) + pick(["", " ", " ; note", ";("])

    def period(self):
        return self.chance.choice(["0", "60", "086400", "1W", "2h30m", "1d1S", "2147483647"])

    def name(self):
        return self.chance.choice(
            ["@", ".", "Mail", "a.b", "host.example.", "a\\.b\\032c", "\\255\\;", "_x-1/2", 63 * "l"]
        )

    def string(self):
        return self.chance.choice(["word", '"two words"', '"\\"q\\" \\\\ \\000\\255;"', "a\\065", f'"{255 * "x"}"'])

    def pieces(self, text):
        cut = self.chance.randrange(len(text) // 4 + 1) * 4
        return [piece for piece in (text[:cut], text[cut:]) if piece]

    def field(self, letter):
        chance, pick = self.chance, self.chance.choice
        data, types = chance.randbytes(chance.randrange(1, 70)), ["A", "mx", "RRSIG", "CAA", "TYPE1234", "TYPE65534"]
        makers = {
            "b": lambda: [pick(["5", "010", "127"])],
            "s": lambda: [pick(["0", "10", "010", "256"])],
            "l": lambda: [pick(["0", "2026010101", "4294967295"])],
            "t": lambda: [pick(["0", "3600"])],
            "T": lambda: [pick(["20240229235959", "19700101000000", "21060207062815", "1767225600"])],
            "a": lambda: [pick(["8", "13", "ED25519", "RSASHA256"])],
            "g": lambda: ["2"],
            "e": lambda: [pick(["1", "PGP", "65535"])],
            "y": lambda: [pick(types)],
            "n": lambda: [self.name()],
            "4": lambda: [f"192.0.{data[0]}.{data[-1]}"],
            "6": lambda: [pick(["::", "2001:DB8::1", "::ffff:192.0.2.1", "1:2:3:4:5:6:7:8"])],
            "c": lambda: [self.string()],
            "C": lambda: [self.string() for _ in range(pick([1, 1, 3]))],
            "S": lambda: [pick(["-", data.hex()])],
            "H": lambda: [pick([str.lower, str.upper])(base64.b32hexencode(chance.randbytes(20)).decode())],
            "x": lambda: self.pieces(pick([str.lower, str.upper])(data.hex())),
            "D": lambda: self.pieces(chance.randbytes(32).hex()),
            "B": lambda: self.pieces(base64.b64encode(data).decode()),
            "M": lambda: chance.sample(types, pick([1, 3, 6])),
        }
        return makers[letter]()
