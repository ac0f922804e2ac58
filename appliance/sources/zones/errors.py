"""Says in plain words what is wrong with a record or a directive of a master file that dnspython has refused."""

import re
from collections.abc import Iterator

import dns.exception
import dns.name
import dns.rdatatype
import dns.zonefile

from appliance.errors import quoted
from appliance.sources.text import is_utf8
from appliance.sources.zones.limits import MAX_RECORD, LimitError

_TOKEN = re.compile(r';.*|"(?:[^"\\\n]|\\.)*"|["()\n]|(?:[^\s;"()\\]|\\.)+')
_CLASS = re.compile(r"IN|CH|CHAOS|HS|HESIOD|NONE|CLASS\d+", re.IGNORECASE)
_TTL = "a TTL such as 3600 or 1h"
_FORMS = {
    "A": "one IPv4 address, such as 192.0.2.1",
    "AAAA": "one IPv6 address, such as 2001:db8::1",
    **dict.fromkeys(("NS", "CNAME", "DNAME", "PTR"), "one name, such as host.example.com."),
    "MX": "a preference and a name, such as 10 mail.example.com.",
    "SRV": "a priority, a weight, a port and a name, such as 0 5 443 host.example.com.",
    "SOA": "a name server, a mailbox, and five numbers: serial, refresh, retry, expire and minimum",
    "TXT": "text in quotes",
    "CAA": 'flags, a tag and a value, such as 0 issue "ca.example"',
}
_DIRECTIVES = {
    "$TTL": f"expected {_TTL}",
    "$ORIGIN": "expected one name, such as example.com.",
    "$GENERATE": "expected a range, a name, a type and data, such as 1-9 host$ A 192.0.2.$",
    "$INCLUDE": "other files are not read; put that file's records here",
}


def explain(error: Exception, text: str, first: int, last: int, owner: str) -> tuple[int, str]:
    """Return the line and the message for an error in the record that begins on line `first`.

    `last` is the line on which reading stopped, and `owner` is the last owner that was read.
    """
    record = text.split("\n", first - 1)[-1][: 2 * MAX_RECORD]
    words, unbalanced = _words(record)
    if limit := next((each for each in _causes(error) if isinstance(each, LimitError)), None):
        return last, str(limit)
    if not is_utf8("".join(words)):
        return last, "it is not UTF-8; save the file as UTF-8"
    if words and words[0].startswith(("#", "//")):
        return first, f"a comment begins with ; and not with {'#' if words[0][0] == '#' else '//'}"
    named = bool(words) and not record[0].isspace()
    subject = quoted(words[0] if named else owner)
    if unbalanced:
        return first, f"{subject}: {unbalanced}"
    if isinstance(error, dns.zonefile.CNAMEAndOtherData):
        return first, f"{subject}: a name with a CNAME can have no other records; remove the CNAME or the others"
    if "non-origin SOA" in str(error):
        return first, f"{subject}: a SOA belongs only at the zone's own name; is this that zone's file?"
    if named and words[0].startswith("$"):
        return (
            first,
            f"{subject}: {_DIRECTIVES.get(words[0].upper(), 'the directives are $TTL, $ORIGIN and $GENERATE')}",
        )
    return max(first, last), f"{subject}: {_name_fault(error) or _record_fault(error, words[named:], named)}"


def _words(record: str) -> tuple[list[str], str | None]:
    """Return the words of the record at the start of the text, and what is unbalanced in it, if anything."""
    words: list[str] = []
    depth = 0
    for token in (found[0] for found in _TOKEN.finditer(record)):
        depth += (token == "(") - (token == ")")
        if token == '"':
            return words, 'a quote is not closed; end the text with " on the same line'
        if depth < 0:
            return words, "a ) has no ( before it; remove it or add the ("
        if token == "\n" and not depth:
            break
        if token[0] not in ";()\n":
            words.append(token)
    return words, "a parenthesis is not closed; end the record with )" if depth else None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error and those behind it, since dnspython wraps most of them in a syntax error."""
    while error:
        yield error
        error = error.__cause__ or error.__context__


def _name_fault(error: Exception) -> str | None:
    for cause in _causes(error):
        if isinstance(cause, dns.name.LabelTooLong | dns.name.NameTooLong):
            return "a name is too long; it may have 63 characters between dots, and 253 with the zone's name"
        if isinstance(cause, dns.name.EmptyLabel):
            return "a name begins with a dot, or has two in a row; remove one"
        if isinstance(cause, dns.name.IDNAException):
            return "a name has a character that domain names cannot have"
    return None


def _record_fault(error: Exception, words: list[str], named: bool) -> str:
    """`words` are those after the owner."""
    for at, word in enumerate(words):
        if _CLASS.fullmatch(word):
            if word.upper() not in ("IN", "CLASS1"):
                return f"the class {word.upper()[:12]} is not served; write IN, or leave it out"
        elif not re.fullmatch(r"(?i)\d{1,9}|(?:\d{1,9}[smhdw])+", word):
            return _data_fault(error, word, words[at + 1 :], named)
    return "the type and the data are missing; write a record as www A 192.0.2.1"


def _data_fault(error: Exception, rtype: str, data: list[str], named: bool) -> str:
    try:
        rtype = dns.rdatatype.to_text(dns.rdatatype.from_text(rtype))
    except (dns.exception.DNSException, ValueError):
        if re.fullmatch(r"-?\d+(?:\.\d+)?[a-zA-Z]*", rtype):
            return f"{quoted(rtype)} is not {_TTL}"
        indented = "" if named else "; a line that begins with a name must not be indented"
        return f"{quoted(rtype)} is not a record type; expected one such as A, CNAME or TXT{indented}"
    if "Missing default TTL" in str(error):
        return "it has no TTL; put $TTL 3600 at the top of the file"
    if any(word.startswith(("#", "//")) for word in data):
        return "a comment begins with ; and not with # or //"
    if rtype in ("TXT", "SPF") and "too long" in str(error):
        return 'a string has more than 255 bytes; split it, as in "first part" "second part"'
    form = _FORMS.get(rtype, "all the fields of that type, in their order")
    found = f"{quoted(' '.join(data))} is not valid" if data else "its data is missing"
    return f"{found}; a record of type {rtype} takes {form}"
