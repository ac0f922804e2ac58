"""Parses the numbers in another server's configuration."""

import re

from appliance.errors import quoted
from shm.primitives.rrset import MAX_TTL


def parse_number(text: str, highest: int = MAX_TTL) -> int:
    if not re.fullmatch(r"[0-9]{1,20}", text) or int(text) > highest:
        raise ValueError(f"{quoted(text)} is not a number from 0 to {highest}")
    return int(text)
